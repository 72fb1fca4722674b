/**
 * Calibration data for streaming models, such as a voice activity detector.
 *
 * A streaming model takes one chunk of input at a time, and its state outputs are fed back on the next call. Zero
 * states would give unrealistic ranges, so the FP32 model is run along the chunks to produce real ones. Each chunk is
 * one sample of the data set. "Side inputs" are those with the same value in every call.
 */

import { createHash } from 'node:crypto';
import {
  ignoreRuntimeFailure,
  type NamedTensors,
  type Runner,
  type Session,
  withSession,
} from '../backends/runtime/session.js';
import type { Job } from '../common/job.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { findStatesByName, type RecurrentState } from '../ir/graph/states.js';
import { bytesOf, castValues, product, type TensorData } from '../ir/graph/tensor.js';
import type { DatasetItem } from './dataset.js';
import { STREAMING_DEFAULTS } from './defaults.js';
import { pickConsecutiveSegments, pickEvenly } from './files/folder.js';
import { inputType } from './inputs.js';

/** Returns the model's fixed-size recurrent states. KV caches, which belong to text generation, are left out. */
export function findStreamStates(graph: Graph): RecurrentState[] {
  return findStatesByName(graph).filter(({ isKvCache }) => !isKvCache);
}

/** Creates the all-zero state that a stream starts from. Dynamic axes get size 1. */
export function createZeroState(input: Value): TensorData {
  const type = inputType(input);
  const dims = (input.declared?.dims ?? []).map((size) => (typeof size === 'number' ? size : 1));
  return { type, dims, data: castValues(type, new Float32Array(product(dims))) };
}

/** Maps one call's state outputs to the state inputs of the next call. */
function nextStateInputs(outputs: NamedTensors, states: readonly RecurrentState[]): NamedTensors {
  return Object.fromEntries(states.map(({ input, output }) => [input, outputs[output]]));
}

/** Wraps a runner so that each call after the first gets the inputs in `states` from the previous call's outputs. */
export function withCarriedStates(runner: Runner, states: readonly RecurrentState[]): Runner {
  let carried: NamedTensors = {};
  return {
    async run(feed) {
      const outputs = await runner.run({ ...feed, ...carried });
      carried = nextStateInputs(outputs, states);
      return outputs;
    },
  };
}

/**
 * Whether the user's samples hold real values for a state input. A value that is the same in all of a few evenly picked
 * samples is taken to be a placeholder.
 */
async function samplesProvideState(items: readonly DatasetItem[], { input }: RecurrentState): Promise<boolean> {
  const digests = new Set<string>();
  for (const { load } of pickEvenly(items, STREAMING_DEFAULTS.comparedSampleCount).picked) {
    const tensor = (await load().catch(() => undefined))?.[input];
    if (tensor) digests.add(createHash('sha1').update(bytesOf(tensor.data)).digest('hex'));
  }
  return digests.size > 1;
}

/** Consecutive samples, each with the states that the FP32 model had when it reached that sample. */
export interface StatefulStream {
  items: DatasetItem[];
  carriedStates: RecurrentState[];
}

/**
 * Runs the FP32 model along up to `maxItems` chunks, and attaches to each chunk the states that the model had before
 * reading it. Returns undefined if the model has no states, the samples already provide them, or the model fails on the
 * samples.
 */
export async function replayAsStream(
  graph: Graph,
  chunks: readonly DatasetItem[],
  { sideInputs, maxItems, job }: { sideInputs: NamedTensors; maxItems: number; job: Job },
): Promise<StatefulStream | undefined> {
  const carriedStates: RecurrentState[] = [];
  for (const state of findStreamStates(graph))
    if (!(await samplesProvideState(chunks, state))) carriedStates.push(state);
  if (!carriedStates.length) return undefined;
  const pickedChunks = pickConsecutiveSegments(chunks, maxItems).picked;
  const replay = async (session: Session): Promise<StatefulStream> => {
    const items: DatasetItem[] = [];
    let states: NamedTensors = {};
    for (const item of pickedChunks) {
      await job.reportProgress('Computing streaming states', items.length, pickedChunks.length);
      const statesBeforeItem = states;
      items.push({ ...item, load: async () => ({ ...sideInputs, ...(await item.load()), ...statesBeforeItem }) });
      // A damaged file is reported when the data is streamed.
      const feed = await items[items.length - 1].load().catch(() => undefined);
      const outputs = feed && (await session.run(feed));
      if (outputs) states = nextStateInputs(outputs, carriedStates);
    }
    return { items, carriedStates };
  };
  return ignoreRuntimeFailure(withSession(graph, {}, replay));
}
