/**
 * Measures the latency of several models, and their speed-up over the first. The models are interleaved: in each *round*, every
 * model runs a few times. Speed-ups are computed within a round, so that background load slows all models alike.
 */

import { type NamedTensors, type Session, withSessions } from '../../backends/runtime/session.js';
import type { Latency } from '../../common/api/measures.js';
import type { QuantizeResult } from '../../common/api/results.js';
import type { Job } from '../../common/job.js';
import { quantile, sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';

export interface TimingOptions {
  threads: number;
  /** The number of untimed runs of each model. */
  warmup: number;
  /** The most timed runs of each model. */
  runs: number;
  /**
   * A soft limit on the total time, for a quick estimate. It is extended while the rounds are few, or the last model's
   * speed-ups vary between rounds.
   */
  timeLimitMs?: number;
}

/** The lowest speed-up that does not count as a slowdown, since timings vary by about this much. */
export const MIN_SPEEDUP_WITHOUT_SLOWDOWN = 0.97;

/** The options for a quick estimate. */
export const ROUGH_TIMING: TimingOptions = { threads: 1, warmup: 1, runs: 120, timeLimitMs: 400 };

/**
 * The runs of each model in one round: few enough that the machine's load stays steady, and enough to refill the CPU
 * caches that the previous model has overwritten.
 */
const RUNS_PER_ROUND = 4;
/** The fewest rounds however slow the model is, so that one disturbed run cannot decide the result. */
const MIN_ROUNDS = 3;
/** The fewest rounds whose speed-ups can be called consistent. */
const MIN_ROUNDS_TO_CONVERGE = 5;
/** The factor by which the time limit is extended until the last model's speed-ups are consistent. */
const TIME_LIMIT_EXTENSION = 5;
/** A model's *turn*, its runs within a round, stops early once it has taken this fraction of the time limit. */
const MAX_TIME_LIMIT_FRACTION_PER_TURN = 0.25;
/** The largest ratio of the upper to the lower quartile of consistent speed-ups. A quiet machine stays well below it. */
const MAX_QUARTILE_RATIO = 1.12;

/** Returns a model's speed-up over the first in each round. It compares the fastest runs, since interference only adds time. */
function computeRoundSpeedups(timesMs: readonly number[][][], modelIndex: number): number[] {
  return timesMs[modelIndex].map((runs, round) => Math.min(...timesMs[0][round]) / Math.min(...runs));
}

function isNoisy(speedups: readonly number[]): boolean {
  return speedups.length > 1 && quantile(speedups, 0.75) > MAX_QUARTILE_RATIO * quantile(speedups, 0.25);
}

/** Computes each model's latency statistics from run times that are indexed as `timesMs[modelIndex][round][run]`. */
export function summarizeRounds(timesMs: readonly number[][][]): Latency[] {
  return timesMs.map((rounds, modelIndex) => {
    const runs = rounds.flat();
    const medianMs = quantile(runs, 0.5);
    const speedups = computeRoundSpeedups(timesMs, modelIndex);
    return {
      medianMs,
      p10Ms: quantile(runs, 0.1),
      p90Ms: quantile(runs, 0.9),
      fps: 1000 / medianMs,
      speedup: quantile(speedups, 0.5),
      noisy: isNoisy(speedups),
    };
  });
}

/** Runs one inference of one model. */
type Inference = () => Promise<unknown>;

/** Times one function for each model, in interleaved rounds. */
export async function timeCalls(calls: readonly Inference[], options: TimingOptions, job: Job): Promise<Latency[]> {
  const { warmup, runs, timeLimitMs = Infinity } = options;
  const timeRuns = async (modelIndex: number, maxRuns: number): Promise<number[]> => {
    const runTimesMs: number[] = [];
    while (runTimesMs.length < maxRuns) {
      const runStart = performance.now();
      await calls[modelIndex]();
      runTimesMs.push(performance.now() - runStart);
      job.throwIfAborted();
      if (sum(runTimesMs) > MAX_TIME_LIMIT_FRACTION_PER_TURN * timeLimitMs) break;
    }
    return runTimesMs;
  };
  await job.reportProgress('Timing', 0, runs);
  for (const modelIndex of calls.keys()) await timeRuns(modelIndex, warmup);

  const timesMs = calls.map((): number[][] => []);
  const start = performance.now();
  for (let round = 0; round * RUNS_PER_ROUND < runs; round++) {
    const hasConverged = round >= MIN_ROUNDS_TO_CONVERGE && !isNoisy(computeRoundSpeedups(timesMs, calls.length - 1));
    const allowedMs = hasConverged ? timeLimitMs : TIME_LIMIT_EXTENSION * timeLimitMs;
    if (round >= MIN_ROUNDS && performance.now() - start > allowedMs) break;
    const runsDone = round * RUNS_PER_ROUND;
    await job.reportProgress('Timing', runsDone, runs);
    // Each round starts with the next model, so that none is always first or last.
    for (const turn of calls.keys()) {
      const modelIndex = (turn + round) % calls.length;
      timesMs[modelIndex].push(await timeRuns(modelIndex, Math.min(RUNS_PER_ROUND, runs - runsDone)));
    }
  }
  return summarizeRounds(timesMs);
}

/** Loads the graphs, and times each on the inputs at the same index in `feeds`. */
export function timeModels(
  graphs: Graph[],
  feeds: readonly NamedTensors[],
  options: TimingOptions,
  job: Job,
): Promise<Latency[]> {
  const toCall = (session: Session, index: number): Inference => {
    return () => session.run(feeds[index]);
  };
  return withSessions(graphs, { threads: options.threads }, (sessions) =>
    timeCalls(sessions.map(toCall), options, job),
  );
}

/**
 * Returns the seconds of audio that each model processes per second, if one run consumes or produces `audioSeconds`.
 * `int8` stands for the quantized model, whatever its precision.
 */
export function computeRealTimeFactors(
  audioSeconds: number | undefined,
  { fp32Ms, int8Ms }: { fp32Ms: number; int8Ms: number },
): QuantizeResult['realTime'] {
  return audioSeconds ? { fp32: (1000 * audioSeconds) / fp32Ms, int8: (1000 * audioSeconds) / int8Ms } : undefined;
}
