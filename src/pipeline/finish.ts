import { DEFAULTS } from '../api/choices.js';
import { isFloatInput } from '../data/sounds/sound-input.js';
import { takeBytes } from '../emit/take-bytes.js';
import type { Graph } from '../graph/graph.js';
import { inHalves } from '../halves/in-halves.js';
import { writeRecord } from '../onnx/record.js';
import type { Part, Run } from '../prepare/run.js';
import { calibrating, type Samples } from '../prepare/samples.js';
import { callsByPart } from '../prepare/simplify-parts.js';
import { KenosisError } from '../support/errors.js';

/** The input that `--input-type` turns to bytes, if it does. */
export function byteInputOf({ model, sources, options, job }: Run): string | undefined {
  if (options.inputType !== 'uint8') return undefined;
  const input = model.parts.map(({ graph }) => graph.find(sources.real?.pictureInput ?? '')).find(Boolean);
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
export function withRecord(source: Graph, { generates }: Part, run: Run): Graph {
  const { preparation, side } = run.sources.real ?? run.sources.calib;
  const { preprocessing, sound } = preparation;
  const byteInput = source.inputs.find(({ name }) => name === byteInputOf(run))?.name;
  const isFloat = byteInput !== undefined && isFloatInput(source.value(byteInput));
  const graph = isFloat && preprocessing ? takeBytes(source, byteInput, preprocessing, run.settings.target) : source;
  const prepared = { preprocessing, inputs: side, sampleRate: sound?.sampleRate, byteInput };
  const target = run.options.target ?? DEFAULTS.target;
  writeRecord(graph, { target, ...(generates ? { preprocessing: null, inputs: {} } : prepared) });
  return graph;
}

/** Each of these samples makes many calls, and ranges for float16 have headroom. */
const TRACED = 16;

/** The last steps for each part of a model, whatever its format. */
export async function finishParts(graphs: readonly Graph[], samples: Samples, run: Run): Promise<Graph[]> {
  const { parts, sources, settings, job } = run;
  const traced = calibrating({ ...samples, fitted: samples.fitted.take(TRACED) }, run);
  const callsOf = callsByPart(calibrating(samples, run), traced, run);
  const all: Graph[] = [];
  for (const [at, part] of parts.entries()) {
    const isHalved = settings.target.arithmetic === 'float16';
    const graph = isHalved ? await inHalves(graphs[at], await callsOf(part), sources.madeUp, job) : graphs[at];
    all.push(withRecord(graph, part, run));
  }
  return all;
}
