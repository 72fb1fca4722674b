import { DEFAULTS } from '../common/api/choices.js';
import { KenosisError } from '../common/errors.js';
import { isFloatInput } from '../data/audio/audio-input.js';
import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../ir/graph/graph.js';
import { writeRecord } from '../ir/onnx/record.js';
import type { FlattenedPart } from '../quantization/prepare/flatten-branches.js';
import type { ModelPart, RunContext } from '../quantization/prepare/run-context.js';
import { getCalibrationData, type SampleSplit } from '../quantization/prepare/samples.js';
import { createPartInputProvider } from '../quantization/prepare/simplify-parts.js';
import { convertInputToUint8 } from '../quantization/qdq/emit/uint8-input.js';
import { convertPartToFp16, prepareForFp16 } from '../quantization/schemes/fp16/convert-to-fp16.js';
import { observeMaxMagnitudes } from '../quantization/schemes/fp16/observe-ranges.js';

/** The input that `--input-type` turns to bytes, if it does. */
export function findUint8Input({ model, sources, options, job }: RunContext): string | undefined {
  if (options.inputType !== 'uint8') return undefined;
  const input = model.parts.map(({ graph }) => graph.find(sources.userData?.imageInputName ?? '')).find(Boolean);
  if (input?.declared?.dims?.length !== 4) {
    const remedy = 'Give a folder of pictures with --calib, or leave the flag out';
    throw new KenosisError(
      'invalid-option',
      `--input-type uint8 needs a model that takes a batch of pictures, and such samples. ${remedy}.`,
    );
  }
  if (isFloatInput(input)) return input.name;
  job.warn(`--input-type has no effect, since "${input.name}" takes integers already.`);
  return undefined;
}

/** Gives a graph its input's type and its record. Only a part that reads pictures, recordings or arrays keeps how they were prepared. */
export function applyInputTypeAndRecord(source: Graph, { isGenerative: generates }: ModelPart, run: RunContext): Graph {
  const { preparation, sideInputs: side } = run.sources.userData ?? run.sources.calib;
  const { preprocessing, sound } = preparation;
  const byteInput = source.inputs.find(({ name }) => name === findUint8Input(run))?.name;
  const isFloat = byteInput !== undefined && isFloatInput(source.value(byteInput));
  const graph =
    isFloat && preprocessing ? convertInputToUint8(source, byteInput, preprocessing, run.settings.target) : source;
  const prepared = { preprocessing, inputs: side, sampleRate: sound?.sampleRate, byteInput };
  const target = run.options.target ?? DEFAULTS.target;
  writeRecord(graph, { target, ...(generates ? { preprocessing: null, inputs: {} } : prepared) });
  return graph;
}

/** Each of these samples makes many calls, which are kept in memory to find the branches that are taken. */
const TRACED = 16;

/** Every `--calib` sample that the run reads. A single one of them may hold the value that overflows. */
function rangeSamples({ calibration: fitted, extended: plenty, evaluation: judged }: SampleSplit): Dataset {
  const others = judged.on === 'held-out' ? [plenty, judged.data] : [plenty];
  return others.reduce((all, more) => all.with(more.without(...all.names).examples), fitted);
}

async function convertToFp16(graphs: readonly Graph[], samples: SampleSplit, run: RunContext): Promise<Graph[]> {
  const { parts, protocol, sources, job } = run;
  const traced = getCalibrationData({ ...samples, calibration: samples.calibration.take(TRACED) }, run);
  const callsOf = createPartInputProvider(getCalibrationData(samples, run), traced, run);
  const opened: FlattenedPart[] = [];
  for (const [at, part] of parts.entries()) opened.push(await prepareForFp16(graphs[at], await callsOf(part), job));
  const peaks = await observeMaxMagnitudes(
    opened,
    protocol,
    getCalibrationData({ ...samples, calibration: rangeSamples(samples) }, run),
  );
  return opened.map((part, at) => convertPartToFp16(part, peaks[at], sources.isSynthetic, job));
}

/** The last steps for each part of a model, whatever its format. */
export async function finalizeGraphs(
  graphs: readonly Graph[],
  samples: SampleSplit,
  run: RunContext,
): Promise<Graph[]> {
  const converted = run.settings.target.arithmetic === 'float16' ? await convertToFp16(graphs, samples, run) : graphs;
  return run.parts.map((part, at) => applyInputTypeAndRecord(converted[at], part, run));
}
