import { formatDb } from '../common/format.js';
import { decibels } from '../common/math.js';
import { computePlanLoss, computeSqnrPenalty } from '../quantization/allocation/selection/select-plan.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import type { CandidateSet, Scheme } from '../quantization/schemes/scheme.js';
import { SCHEMES } from '../quantization/schemes/schemes.js';
import type { SchemeAssignment } from './scheme-assignments.js';

/** A plan that promises under 27 dB is worth the time that it takes to build a rival. */
const POOR_ERROR = 10 ** -2.7;

/** A promise is blind to clipping, and the rival's error is measured. MPNet's pairs had this many times their promised error. */
const UNDERSTATED = 1.5;

/** A rival's offer for the same parts, where this one promises little and that has the lesser loss. */
async function betterThan(
  offer: CandidateSet,
  run: RunContext,
): Promise<{ scheme: Scheme; offer: CandidateSet } | undefined> {
  const { parts, samples, predictDefault: predict } = offer;
  const scheme = predict && SCHEMES.find((other) => parts.every((part) => other.isFallbackFor?.(part, run)));
  const ours = scheme && (await predict());
  if (!scheme || !ours || ours.error < POOR_ERROR) return undefined;
  const [rival] = await scheme.createCandidateSets(parts, samples, run);
  const built = await rival.buildDefault();
  const theirs = { time: built.relativeTime ?? 1, error: await ours.measureError(await built.emitGraphs(false)) };
  const [promised, found] = [ours, theirs].map(
    ({ time, error }) => `${formatDb(decibels(1, error))} in ${time.toFixed(2)} of FP32's time`,
  );
  run.job.log(`Pairs promise ${promised}, and ${scheme.name} gives ${found}`);
  const loss = (figures: typeof theirs): number => computePlanLoss(figures) + computeSqnrPenalty(figures.error);
  return loss(theirs) < loss({ ...ours, error: UNDERSTATED * ours.error }) ? { scheme, offer: rival } : undefined;
}

/** The same candidateSets, but for those that a rival scheme beats. */
export async function applyDynamicFallback<
  Start extends { assignment: SchemeAssignment; candidateSets: CandidateSet[] },
>(start: Start, run: RunContext): Promise<Start> {
  let { assignment, candidateSets } = start;
  for (const [at, offer] of start.candidateSets.entries()) {
    const better = await betterThan(offer, run);
    if (!better) continue;
    const others = assignment.map(({ scheme, parts }) => ({
      scheme,
      parts: parts.filter((part) => !offer.parts.includes(part)),
    }));
    assignment = [...others.filter(({ parts }) => parts.length), { scheme: better.scheme, parts: [...offer.parts] }];
    candidateSets = candidateSets.with(at, better.offer);
  }
  return { ...start, assignment, candidateSets };
}
