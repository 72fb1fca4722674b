import { type SessionOptions, withSessions } from '../../backends/runtime/session.js';
import type { Latency } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import { type LoadedPart, toLoadedParts } from '../../evaluation/fidelity/baseline.js';
import { type TimingOptions, timeCalls } from '../../evaluation/speed/latency.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { InferencePhase } from './protocol.js';

/** A phase, with its latency in each model. */
export interface TimedPhase extends Omit<InferencePhase, 'call'> {
  latencies: Latency[];
}

/** The models take turns in each phase. `byModel` has the same phases for each. */
export async function timePhases(
  byModel: readonly InferencePhase[][],
  timing: TimingOptions,
  job: Job,
): Promise<TimedPhase[]> {
  const timed: TimedPhase[] = [];
  for (const [at, { call: _, ...phase }] of byModel[0].entries()) {
    const calls = byModel.map((phases) => phases[at].call);
    timed.push({ ...phase, latencies: await timeCalls(calls, timing, job) });
  }
  return timed;
}

/** Loads the parts of each model. */
export function withLoadedModels<T>(
  models: readonly (readonly Graph[])[],
  options: SessionOptions,
  work: (models: LoadedPart[][]) => Promise<T>,
): Promise<T> {
  return withSessions(models.flat(), options, (sessions) => {
    const waiting = [...sessions];
    return work(models.map((graphs) => toLoadedParts(graphs, waiting.splice(0, graphs.length))));
  });
}

export interface LatencyComparison {
  fp32Ms: number;
  int8Ms: number;
  speedup: number;
}

/** Of FP32 and a second model, with each phase counted by its weight. */
export function computeWeightedLatency(phases: readonly Pick<TimedPhase, 'weight' | 'latencies'>[]): LatencyComparison {
  const fp32Ms = sum(phases.map(({ weight, latencies: [fp32] }) => weight * fp32.medianMs));
  const int8Ms = sum(phases.map(({ weight, latencies: [fp32, other] }) => (weight * fp32.medianMs) / other.speedup));
  return { fp32Ms, int8Ms, speedup: fp32Ms / int8Ms };
}
