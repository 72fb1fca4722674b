/**
 * The last steps on the quantized graphs, whatever their scheme: the conversion to FP16 arithmetic, the uint8 image
 * input of `--input-type`, and the record.
 *
 * A *part* is one graph of a model. The *record* is the JSON in a written graph's metadata that names its target and
 * its preprocessing (see docs/record.md).
 */

import { DEFAULTS } from '../common/api/choices.js';
import { KenosisError } from '../common/errors.js';
import { isFloatInput } from '../data/audio/audio-input.js';
import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../ir/graph/graph.js';
import { writeKenosisMetadata } from '../ir/onnx/record.js';
import type { FlattenedPart } from '../quantization/prepare/flatten-branches.js';
import type { ModelPart, RunContext } from '../quantization/prepare/run-context.js';
import { getCalibrationData, type SampleSplit } from '../quantization/prepare/samples.js';
import { createPartInputProvider } from '../quantization/prepare/simplify-parts.js';
import { convertInputToUint8 } from '../quantization/qdq/emit/uint8-input.js';
import { convertPartToFp16, prepareForFp16 } from '../quantization/schemes/fp16/convert-to-fp16.js';
import { observeMaxMagnitudes } from '../quantization/schemes/fp16/observe-ranges.js';
import { FP16_CONVERSION } from './defaults.js';

/**
 * Returns the name of the image input that `--input-type uint8` converts, or undefined if there is nothing to convert.
 *
 * @throws KenosisError `invalid-option` if the flag is set, and the samples do not feed a 4-D image input.
 */
export function findUint8Input({ model, sources, options, job }: RunContext): string | undefined {
  if (options.inputType !== 'uint8') return undefined;
  // `primaryUserSource` is the data of `--calib`, or else that of `--eval`. It is absent if neither was passed.
  const input = model.parts
    .map(({ graph }) => graph.find(sources.primaryUserSource?.imageInputName ?? ''))
    .find(Boolean);
  if (input?.declared?.dims?.length !== 4) {
    const remedy = 'Give a folder of images with --calib, or leave the flag out';
    throw new KenosisError(
      'invalid-option',
      `--input-type uint8 needs a model that takes a batch of images, and image samples. ${remedy}.`,
    );
  }
  if (isFloatInput(input)) return input.name;
  job.warn(`--input-type has no effect, since "${input.name}" takes integers already.`);
  return undefined;
}

/**
 * Converts a graph's image input to uint8 if `--input-type` asks for it, and writes the graph's record.
 * The record of a part that generates text (`isGenerative`) holds no preprocessing.
 */
export function applyInputTypeAndRecord(quantizedGraph: Graph, { isGenerative }: ModelPart, run: RunContext): Graph {
  // `preparation` says how the samples became tensors. Side inputs are the model's inputs that have a fixed value, and
  // do not come from the samples. Without user data, `sources.calib` holds a synthetic sample.
  const { preparation, sideInputs } = run.sources.primaryUserSource ?? run.sources.calib;
  const { preprocessing, sound: audio } = preparation;
  const uint8InputName = quantizedGraph.inputs.find(({ name }) => name === findUint8Input(run))?.name;
  const isStillFloat = uint8InputName !== undefined && isFloatInput(quantizedGraph.value(uint8InputName));
  const graph =
    isStillFloat && preprocessing
      ? convertInputToUint8(quantizedGraph, uint8InputName, preprocessing, run.settings.target)
      : quantizedGraph;
  const inputFields = isGenerative
    ? { preprocessing: null, inputs: {} }
    : { preprocessing, inputs: sideInputs, sampleRate: audio?.sampleRate, byteInput: uint8InputName };
  // `options` holds the user's flags, with the target's name. `settings` holds what they resolve to.
  writeKenosisMetadata(graph, { target: run.options.target ?? DEFAULTS.target, ...inputFields });
  return graph;
}

/**
 * Returns the union of the sets that were drawn from `--calib`: the calibration set, its `extended` version with more
 * samples, and any held-out evaluation set. The ranges for FP16 are observed on all of them, because a single sample
 * may hold the value that overflows.
 */
function mergeCalibSamples({ calibration, extended, evaluation }: SampleSplit): Dataset {
  // `evaluation.on` says where the evaluation samples came from. 'held-out' means unused ones of `--calib`.
  const otherSets = evaluation.on === 'held-out' ? [extended, evaluation.data] : [extended];
  // `itemsWithSideInputs` are the samples with the fixed-value inputs, such as those of `--input`, added to each.
  let merged = calibration;
  for (const samples of otherSets) merged = merged.concat(samples.without(...merged.names).itemsWithSideInputs);
  return merged;
}

/** Converts each part to FP16 arithmetic. The observed magnitudes decide which nodes must stay in FP32. */
async function convertToFp16(graphs: readonly Graph[], samples: SampleSplit, run: RunContext): Promise<Graph[]> {
  const { parts, protocol, sources, job } = run;
  // A few samples are run first, to find which If branches are taken. Those are then inlined, or *flattened*.
  const branchDiscoverySamples = samples.calibration.subsample(FP16_CONVERSION.branchDiscoverySampleCount);
  const branchDiscoveryData = getCalibrationData({ ...samples, calibration: branchDiscoverySamples }, run);
  const getPartInputs = createPartInputProvider(getCalibrationData(samples, run), branchDiscoveryData, run);
  const flattenedParts: FlattenedPart[] = [];
  for (const [index, part] of parts.entries())
    flattenedParts.push(await prepareForFp16(graphs[index], await getPartInputs(part), job));

  const rangeData = getCalibrationData({ ...samples, calibration: mergeCalibSamples(samples) }, run);
  // The `protocol` says how the parts are called on one sample, as in a generation loop.
  const maxMagnitudes = await observeMaxMagnitudes(flattenedParts, protocol, rangeData);
  return flattenedParts.map((part, index) => convertPartToFp16(part, maxMagnitudes[index], sources.isSynthetic, job));
}

/** Returns the graphs as they will be written. `graphs` holds one quantized graph for each of the run's parts. */
export async function finalizeGraphs(
  graphs: readonly Graph[],
  samples: SampleSplit,
  run: RunContext,
): Promise<Graph[]> {
  const converted = run.settings.target.floatType === 'float16' ? await convertToFp16(graphs, samples, run) : graphs;
  return run.parts.map((part, index) => applyInputTypeAndRecord(converted[index], part, run));
}
