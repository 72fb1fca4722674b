/**
 * The last steps on the quantized graphs, whatever their schemes: the uint8 image input of `--input-type`, and the
 * *record*, which is the JSON in a written graph's metadata (see docs/reference/formats.md).
 */

import { KenosisError } from '../common/errors.js';
import { isFloatInput } from '../data/audio/audio-input.js';
import type { Graph } from '../ir/graph/graph.js';
import { writeKenosisMetadata } from '../ir/onnx/record.js';
import type { PartBuild } from '../quantization/build/build-part.js';
import { emitModel } from '../quantization/build/emit-model.js';
import { listWrittenLayers, toRecordEntry } from '../quantization/plan/written-layers.js';
import type { ModelPart, RunContext } from '../quantization/prepare/run-context.js';
import type { SampleSplit } from '../quantization/prepare/samples.js';
import { convertInputToUint8 } from '../quantization/qdq/emit/uint8-input.js';

/**
 * Returns the name of the image input that `--input-type uint8` converts, or undefined if there is nothing to convert.
 *
 * @throws KenosisError `invalid-option` if the flag is set, and the samples do not feed a 4-D image input.
 */
export function findUint8Input({ model, sources, settings, job }: RunContext): string | undefined {
  if (settings.inputType !== 'uint8') return undefined;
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
function applyInputTypeAndRecord(quantizedGraph: Graph, { isGenerative, layers }: ModelPart, run: RunContext): Graph {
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
  const writtenLayers = listWrittenLayers(layers, graph).map(toRecordEntry);
  writeKenosisMetadata(graph, {
    target: run.settings.targetName,
    ...inputFields,
    options: run.settings.recordedOptions,
    layers: writtenLayers,
  });
  return graph;
}

/**
 * Returns the graphs of a built model as they will be written.
 *
 * @param isNaive Whether to add a Q/DQ pair between each Conv and its activation.
 */
export async function emitFinalGraphs(
  builds: readonly PartBuild[],
  samples: SampleSplit,
  isNaive: boolean,
  run: RunContext,
): Promise<Graph[]> {
  const graphs = await emitModel(builds, samples, { isFinal: true, isNaive }, run);
  return run.parts.map((part, index) => applyInputTypeAndRecord(graphs[index], part, run));
}
