import { join } from 'node:path';
import type { Kernels, Latency } from '../api/measures.js';
import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import { type Baseline, needsLeanSessions } from '../measure/fidelity/baseline.js';
import type { Tally } from '../measure/fidelity/tally.js';
import { kernelsIn } from '../measure/kernels/kernels.js';
import { ROUGH_TIMING, timeSessions } from '../measure/speed/latency.js';
import { readModel } from '../onnx/read.js';
import { type Feed, type Session, withSession } from '../runtime/session.js';
import { withScratchFolder } from '../support/files.js';
import type { Job } from '../support/job.js';

export interface Examination {
  tally: Tally;
  kernels: Kernels;
  fp32: Latency;
  int8: Latency;
}

/** Where a comparison on one thread takes this many times as long as loading did, sessions that use every core pay. */
const WORTH_LOADING_AGAIN = 3;

/** Times, counts the kernels and compares. Each model is loaded once, unless the comparison is long. */
export async function examine(
  baseline: Baseline,
  model: Graph,
  { data, feed, job }: { data: Dataset; feed: Feed; job: Job },
): Promise<Examination> {
  await job.step('Loading');
  const start = performance.now();
  const lean = needsLeanSessions(feed);

  const { tally, ...found } = await withScratchFolder((folder) => {
    const optimizedPath = join(folder, 'optimized.onnx');
    const measure = async (sessions: Session[]): Promise<Omit<Examination, 'tally'> & { tally?: Tally }> => {
      const loadingMs = performance.now() - start;
      const [fp32, int8] = await timeSessions(sessions, [feed, feed], ROUGH_TIMING, job);
      const kernels = kernelsIn(readModel(optimizedPath).graph.nodes());
      const isShort = data.size * (fp32.medianMs + int8.medianMs) <= WORTH_LOADING_AGAIN * loadingMs;
      return {
        fp32,
        int8,
        kernels,
        tally: isShort ? (await baseline.compare([sessions[1]], data, 'Comparing', sessions[0]))[0] : undefined,
      };
    };
    return withSession(baseline.evidence.graph, { threads: 1, lean }, (first) =>
      withSession(model, { threads: 1, lean, optimizedPath }, (second) => measure([first, second])),
    );
  });
  return { ...found, tally: tally ?? (await baseline.compareModels([model], data, { lean }))[0] };
}
