/**
 * Times models side by side. A *phase* is one kind of call, such as a prefill or a decode step, and a *part* is one
 * graph of a model.
 */

import { type SessionOptions, withSessions } from '../../backends/runtime/session.js';
import type { Latency } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import { type LoadedPart, toLoadedParts } from '../../evaluation/fidelity/baseline.js';
import { type TimingOptions, timeCalls } from '../../evaluation/speed/latency.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { InferencePhase } from './protocol.js';

/** A phase with its measured latencies. */
export interface TimedPhase extends Omit<InferencePhase, 'call'> {
  /** The latency in each model, in the order of the models. */
  latencies: Latency[];
}

/** Times each phase, with the models taking turns. Every model must list the same phases in the same order. */
export async function timePhases(
  phasesByModel: readonly InferencePhase[][],
  timing: TimingOptions,
  job: Job,
): Promise<TimedPhase[]> {
  const timedPhases: TimedPhase[] = [];
  for (const [index, { call: _, ...description }] of phasesByModel[0].entries()) {
    const calls = phasesByModel.map((phases) => phases[index].call);
    timedPhases.push({ ...description, latencies: await timeCalls(calls, timing, job) });
  }
  return timedPhases;
}

/** Opens a session for each part of each model, passes them to `work` grouped by model, and closes them afterwards. */
export function withLoadedModels<T>(
  models: readonly (readonly Graph[])[],
  options: SessionOptions,
  work: (models: LoadedPart[][]) => Promise<T>,
): Promise<T> {
  return withSessions(models.flat(), options, (sessions) => {
    const unassigned = [...sessions];
    return work(models.map((graphs) => toLoadedParts(graphs, unassigned.splice(0, graphs.length))));
  });
}

/** The overall latency of FP32 and of a quantized model. */
export interface LatencyComparison {
  fp32Ms: number;
  /** The quantized model's latency, whatever its precision. The name is that of the public JSON field. */
  int8Ms: number;
  speedup: number;
}

/**
 * Returns Σ latencyWeight × time over the phases, for FP32 and for a quantized model. A phase's quantized time is taken
 * as FP32's time divided by the speed-up. The speed-up comes from back-to-back runs of the two models, so a change in
 * the machine's load affects the speed-up less than it affects the quantized model's median time.
 *
 * `latencyWeight` is the factor with which a phase counts in the overall latency. It is 0 for a phase that is only
 * reported.
 */
export function computeWeightedLatency(
  phases: readonly Pick<TimedPhase, 'latencyWeight' | 'latencies'>[],
): LatencyComparison {
  const fp32Ms = sum(phases.map(({ latencyWeight, latencies: [fp32] }) => latencyWeight * fp32.medianMs));
  const int8Ms = sum(
    phases.map(
      ({ latencyWeight, latencies: [fp32, quantized] }) => (latencyWeight * fp32.medianMs) / quantized.speedup,
    ),
  );
  return { fp32Ms, int8Ms, speedup: fp32Ms / int8Ms };
}
