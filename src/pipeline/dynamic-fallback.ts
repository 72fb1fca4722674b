/**
 * Replaces static quantization with dynamic quantization where static quantization is predicted to be inaccurate.
 *
 * A *part* is one graph of a model. A *scheme* is a kind of quantization, and an *assignment* gives one to each part.
 * A *plan* is a choice of precision for each layer. A *candidate set* holds the plans that one scheme can build for some
 * parts, and its *default* plan is the one that is used without an accuracy target.
 * Errors are noise-to-signal energy ratios at the model's outputs.
 */

import { formatDb } from '../common/format.js';
import { decibels } from '../common/math.js';
import { computePlanLoss, computeSqnrPenalty } from '../quantization/allocation/selection/select-plan.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import type { CandidateSet, Scheme } from '../quantization/schemes/scheme.js';
import { SCHEMES } from '../quantization/schemes/schemes.js';
import { DYNAMIC_FALLBACK } from './defaults.js';
import type { SchemeAssignment } from './scheme-assignments.js';

/** If static quantization's predicted error is at least this, the *fallback* scheme (dynamic quantization) is built and compared. */
const MAX_STATIC_ERROR = 10 ** (-DYNAMIC_FALLBACK.minStaticSqnrDb / 10);

/** The latency of a plan as a fraction of FP32's, and its error. */
interface TimeAndError {
  time: number;
  error: number;
}

function formatTimeAndError({ time, error }: TimeAndError): string {
  return `${formatDb(decibels(1, error))} in ${time.toFixed(2)} of FP32's time`;
}

/** Returns log(time) plus penalties that grow with the error, as mixed-precision selection weighs them. Lower is better. */
function computeLoss(plan: TimeAndError): number {
  return computePlanLoss(plan) + computeSqnrPenalty(plan.error);
}

/**
 * Returns the fallback scheme and its candidates for the same parts, if the current scheme's predicted error is high
 * and the fallback has the lower loss. Returns undefined to keep the current scheme.
 */
async function findBetterFallback(
  current: CandidateSet,
  run: RunContext,
): Promise<{ scheme: Scheme; candidateSet: CandidateSet } | undefined> {
  const { parts, samples, estimateDefaultCost } = current;
  // `estimateDefaultCost` predicts the default plan's time and error, and provides `measureError`, which measures
  // another scheme's graphs on the same samples. Only static quantization has it.
  if (!estimateDefaultCost) return undefined;
  const scheme = SCHEMES.find((other) => parts.every((part) => other.isFallbackFor?.(part, run)));
  if (!scheme) return undefined;
  const predicted = await estimateDefaultCost();
  if (predicted.error < MAX_STATIC_ERROR) return undefined;

  const [candidateSet] = await scheme.createCandidateSets(parts, samples, run);
  const fallback = await candidateSet.buildDefault();
  // These graphs only serve to measure the error, so the rewrites that affect speed alone are skipped.
  const includesSpeedRewrites = false;
  const measured: TimeAndError = {
    time: fallback.relativeTime ?? 1,
    error: await predicted.measureError(await fallback.emitGraphs(includesSpeedRewrites)),
  };
  run.job.log(
    `Static quantization is predicted to give ${formatTimeAndError(predicted)}, and ${scheme.name} gives ${formatTimeAndError(measured)}`,
  );
  // The prediction ignores clipping, so the predicted error is scaled up before it is compared with the measured error.
  const corrected = { ...predicted, error: DYNAMIC_FALLBACK.predictedErrorCorrection * predicted.error };
  return computeLoss(measured) < computeLoss(corrected) ? { scheme, candidateSet } : undefined;
}

/** Replaces each candidate set that its fallback scheme beats, and moves its parts to that scheme in the assignment. */
export async function applyDynamicFallback<
  Candidates extends { assignment: SchemeAssignment; candidateSets: CandidateSet[] },
>(candidates: Candidates, run: RunContext): Promise<Candidates> {
  let { assignment, candidateSets } = candidates;
  for (const [index, current] of candidates.candidateSets.entries()) {
    const fallback = await findBetterFallback(current, run);
    if (!fallback) continue;
    const remaining = assignment
      .map(({ scheme, parts }) => ({ scheme, parts: parts.filter((part) => !current.parts.includes(part)) }))
      .filter(({ parts }) => parts.length);
    assignment = [...remaining, { scheme: fallback.scheme, parts: [...current.parts] }];
    candidateSets = candidateSets.with(index, fallback.candidateSet);
  }
  return { ...candidates, assignment, candidateSets };
}
