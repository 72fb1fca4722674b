import type { Latency } from '../api/measures.js';
import type { Graph } from '../graph/graph.js';
import { type Feed, withSessions } from '../runtime/session.js';
import type { Job } from '../support/job.js';
import { quantile } from '../support/math.js';

export interface Timing {
  threads: number;
  warmup: number;
  runs: number;
  /** Stops early after this long, for where a rough figure will do. */
  withinMs?: number;
}

export const ROUGH_TIMING: Timing = { threads: 1, warmup: 2, runs: 40, withinMs: 400 };

/** Short enough that the machine's speed holds for a round, and long enough that the caches refill. */
const RUNS_A_ROUND = 4;

/** From the milliseconds of each run, by model and then by round. */
export function summarizeRounds(times: readonly number[][][]): Latency[] {
  const typical = times.map((rounds) => rounds.map((runs) => quantile(runs, 0.5)));
  return times.map((rounds, model) => {
    const [medianMs, p10Ms, p90Ms] = [0.5, 0.1, 0.9].map((share) => quantile(rounds.flat(), share));
    const speedup = quantile(
      typical[model].map((ms, round) => typical[0][round] / ms),
      0.5,
    );
    return { medianMs, p10Ms, p90Ms, fps: 1000 / medianMs, speedup };
  });
}

/** The models take turns, so that a busy machine slows them alike. */
export function timeModels(
  graphs: readonly Graph[],
  feeds: readonly Feed[],
  timing: Timing,
  job: Job,
): Promise<Latency[]> {
  const { threads, warmup, runs, withinMs = Infinity } = timing;
  return withSessions(graphs, { threads }, async (sessions) => {
    const time = async (model: number, count: number): Promise<number[]> => {
      const times: number[] = [];
      while (times.length < count) {
        const start = performance.now();
        await sessions[model].run(feeds[model]);
        times.push(performance.now() - start);
        job.throwIfAborted();
      }
      return times;
    };
    await job.step('Timing', 0, runs);
    for (const model of sessions.keys()) await time(model, warmup);
    const times = sessions.map((): number[][] => []);
    const deadline = performance.now() + withinMs;
    for (let done = 0; done < runs && (!done || performance.now() < deadline); done += RUNS_A_ROUND) {
      await job.step('Timing', done, runs);
      // Each round starts with the next model, so that none is always first or last.
      for (const turn of sessions.keys()) {
        const model = (turn + done / RUNS_A_ROUND) % sessions.length;
        times[model].push(await time(model, Math.min(RUNS_A_ROUND, runs - done)));
      }
    }
    return summarizeRounds(times);
  });
}
