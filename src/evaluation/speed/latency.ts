import { type Feed, type Session, withSessions } from '../../backends/runtime/session.js';
import type { Latency } from '../../common/api/measures.js';
import type { QuantizeResult } from '../../common/api/results.js';
import type { Job } from '../../common/job.js';
import { quantile, sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';

export interface TimingOptions {
  threads: number;
  warmup: number;
  runs: number;
  /** For where a rough figure will do: it stops after this long if the rounds agree, and else after five times this. */
  timeLimitMs?: number;
}

/** A speed-up from here to 1 is no slowdown: timings wander by about this much. */
export const MIN_NEUTRAL_SPEEDUP = 0.97;

export const ROUGH_TIMING: TimingOptions = { threads: 1, warmup: 1, runs: 120, timeLimitMs: 400 };

/** Short enough that the machine's speed holds for a round, and long enough that the caches refill. */
const RUNS_A_ROUND = 4;

/** A rough figure rests on at least this many rounds. However slow the model, one disturbed run must not decide it. */
const LEAST_ROUNDS = { usual: 5, ofSlow: 3 };
/** On a quiet machine, the middle half of the rounds' ratios lie well within this factor. */
const MOST_SPREAD = 1.12;

/** By the fastest run of each round, since other work only ever adds time. */
function ratiosOf(times: readonly number[][][], model: number): number[] {
  return times[model].map((runs, round) => Math.min(...times[0][round]) / Math.min(...runs));
}

function isNoisy(ratios: readonly number[]): boolean {
  return ratios.length > 1 && quantile(ratios, 0.75) > MOST_SPREAD * quantile(ratios, 0.25);
}

/** From the milliseconds of each run, by model and then by round. */
export function summarizeRounds(times: readonly number[][][]): Latency[] {
  return times.map((rounds, model) => {
    const [medianMs, p10Ms, p90Ms] = [0.5, 0.1, 0.9].map((share) => quantile(rounds.flat(), share));
    const ratios = ratiosOf(times, model);
    return { medianMs, p10Ms, p90Ms, fps: 1000 / medianMs, speedup: quantile(ratios, 0.5), noisy: isNoisy(ratios) };
  });
}

type Call = () => Promise<unknown>;

/** The models take turns, so that a busy machine slows them alike. */
export async function timeCalls(calls: readonly Call[], timing: TimingOptions, job: Job): Promise<Latency[]> {
  const { warmup, runs, timeLimitMs = Infinity } = timing;
  const time = async (model: number, count: number): Promise<number[]> => {
    const times: number[] = [];
    while (times.length < count) {
      const start = performance.now();
      await calls[model]();
      times.push(performance.now() - start);
      job.throwIfAborted();
      if (sum(times) > timeLimitMs / 4) break;
    }
    return times;
  };
  await job.reportProgress('Timing', 0, runs);
  for (const model of calls.keys()) await time(model, warmup);
  const times = calls.map((): number[][] => []);
  const start = performance.now();
  for (let round = 0; round * RUNS_A_ROUND < runs; round++) {
    const settled = round >= LEAST_ROUNDS.usual && !isNoisy(ratiosOf(times, calls.length - 1));
    if (round >= LEAST_ROUNDS.ofSlow && performance.now() - start > (settled ? 1 : 5) * timeLimitMs) break;
    await job.reportProgress('Timing', round * RUNS_A_ROUND, runs);
    // Each round starts with the next model, so that none is always first or last.
    for (const turn of calls.keys()) {
      const model = (turn + round) % calls.length;
      times[model].push(await time(model, Math.min(RUNS_A_ROUND, runs - round * RUNS_A_ROUND)));
    }
  }
  return summarizeRounds(times);
}

export function timeModels(
  graphs: Graph[],
  feeds: readonly Feed[],
  timing: TimingOptions,
  job: Job,
): Promise<Latency[]> {
  const callsOf = (sessions: Session[]): Call[] => sessions.map((session, at) => () => session.run(feeds[at]));
  return withSessions(graphs, { threads: timing.threads }, (sessions) => timeCalls(callsOf(sessions), timing, job));
}

/** The seconds of sound that each model gets through in one second, where a call takes or gives that many. */
export function computeRealTimeFactors(
  seconds: number | undefined,
  { fp32Ms, int8Ms }: { fp32Ms: number; int8Ms: number },
): QuantizeResult['realTime'] {
  return seconds ? { fp32: (1000 * seconds) / fp32Ms, int8: (1000 * seconds) / int8Ms } : undefined;
}
