import { join } from 'node:path';
import type { Kernels, Latency } from '../api/measures.js';
import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import { readModel } from '../onnx/read.js';
import { type Feed, type Session, withSession } from '../runtime/session.js';
import { withScratchFolder } from '../support/files.js';
import type { Job } from '../support/job.js';
import { valueCount } from './examples.js';
import { compareModels, compareSessions, type Original, type Tally } from './fidelity.js';
import { kernelsIn } from './kernels.js';
import { ROUGH_TIMING, timeSessions } from './latency.js';

export interface Examination {
  tally: Tally;
  kernels: Kernels;
  fp32: Latency;
  int8: Latency;
}

/** With more samples, sessions that use every core save more than it costs to load them. */
const MOST_ON_ONE_THREAD = 50;

/** Beyond this many values, two sessions that each keep their memory would take twice what FP32 does. */
const HUGE_INPUT = 2 ** 23;

/** Compares, counts the kernels and times, with each model loaded once. */
export function examine(
  original: Original,
  model: Graph,
  { data, feed, job }: { data: Dataset; feed: Feed; job: Job },
): Promise<Examination> {
  return withScratchFolder(async (folder) => {
    const [apart] = data.size > MOST_ON_ONE_THREAD ? await compareModels(original, [model], data) : [];
    const optimizedPath = join(folder, 'optimized.onnx');
    const measure = async (sessions: Session[]): Promise<Examination> => {
      const tally = apart ?? (await compareSessions(original, sessions, data))[0];
      const [fp32, int8] = await timeSessions(sessions, [feed, feed], ROUGH_TIMING, job);
      return { tally, fp32, int8, kernels: kernelsIn(readModel(optimizedPath).graph.nodes()) };
    };
    await data.announce('Comparing');
    const options = { threads: 1, lean: valueCount(feed) > HUGE_INPUT };
    return withSession(original.graph, options, (first) =>
      withSession(model, { ...options, optimizedPath }, (second) => measure([first, second])),
    );
  });
}
