import { createHash } from 'node:crypto';
import {
  type Feed,
  ignoreRuntimeFailure,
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
import { pickEvenly, pickRuns } from './files/folder.js';
import { inputType } from './inputs.js';

/** The states that keep their size. A cache that grows belongs to a model that generates text. */
export function findStreamStates(graph: Graph): RecurrentState[] {
  return findStatesByName(graph).filter(({ isKvCache: grows }) => !grows);
}

/** What a stream starts from. */
export function zeroState(input: Value): TensorData {
  const type = inputType(input);
  const dims = (input.declared?.dims ?? []).map((size) => (typeof size === 'number' ? size : 1));
  return { type, dims, data: castValues(type, new Float32Array(product(dims))) };
}

/** What one call's results give the next call. */
function statesAfter(results: Feed, states: readonly RecurrentState[]): Feed {
  return Object.fromEntries(states.map(({ input, output }) => [input, results[output]]));
}

/** A model that takes each of these states from its own last call, after the first. */
export function withCarriedStates(runner: Runner, states: readonly RecurrentState[]): Runner {
  let carried: Feed = {};
  return {
    async run(feed) {
      const results = await runner.run({ ...feed, ...carried });
      carried = statesAfter(results, states);
      return results;
    },
  };
}

/** Enough to tell a state that was recorded in use from one that was left at its start. */
const COMPARED = 8;

async function isRecorded(items: readonly DatasetItem[], { input }: RecurrentState): Promise<boolean> {
  const seen = new Set<string>();
  for (const { load } of pickEvenly(items, COMPARED).picked) {
    const tensor = (await load().catch(() => undefined))?.[input];
    if (tensor) seen.add(createHash('sha1').update(bytesOf(tensor.data)).digest('hex'));
  }
  return seen.size > 1;
}

/** Samples that are a stream, each with the states that FP32 had when it came to it. */
export interface StatefulStream {
  items: DatasetItem[];
  carriedStates: RecurrentState[];
}

/** Runs FP32 along the samples. Nothing, where they bring states from real use, or do not run as a stream. */
export async function replayAsStream(
  graph: Graph,
  given: readonly DatasetItem[],
  { side, most, job }: { side: Feed; most: number; job: Job },
): Promise<StatefulStream | undefined> {
  const carried: RecurrentState[] = [];
  for (const state of findStreamStates(graph)) if (!(await isRecorded(given, state))) carried.push(state);
  if (!carried.length) return undefined;
  const taken = pickRuns(given, most).picked;
  const follow = async (session: Session): Promise<StatefulStream> => {
    const items: DatasetItem[] = [];
    let states: Feed = {};
    for (const item of taken) {
      await job.reportProgress('Following the stream', items.length, taken.length);
      const own = states;
      items.push({ ...item, load: async () => ({ ...side, ...(await item.load()), ...own }) });
      // A damaged file is reported when the data is streamed.
      const feed = await items[items.length - 1].load().catch(() => undefined);
      const results = feed && (await session.run(feed));
      if (results) states = statesAfter(results, carried);
    }
    return { items, carriedStates: carried };
  };
  return ignoreRuntimeFailure(withSession(graph, {}, follow));
}
