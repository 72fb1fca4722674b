import type { Graph } from '../graph/graph.js';
import type { Job } from '../job.js';
import { type Feed, withSessions } from '../runtime/session.js';

export interface Latency {
  medianMs: number;
  /** The spread: a tenth of the runs were faster than the first, and a tenth slower than the second. */
  p10Ms: number;
  p90Ms: number;
  fps: number;
  /** How many times as fast as the first model: the median of the ratios within each round. */
  speedup: number;
}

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

function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const at = share * (sorted.length - 1);
  return sorted[Math.floor(at)] + (at % 1) * (sorted[Math.ceil(at)] - sorted[Math.floor(at)]);
}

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
    const [times, deadline] = [sessions.map((): number[][] => []), performance.now() + withinMs];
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
