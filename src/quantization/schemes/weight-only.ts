import type { Settings } from '../../backends/targets/settings.js';
import type { FloatReason } from '../../ir/graph/precision.js';
import { markWeightOnly } from '../allocation/selection/apply-plan.js';
import { isExemptFromInt4 } from './matmul/prepare-matmuls.js';
import { createSingleCandidate, type Scheme, STATIC_QDQ_OPTIONS } from './scheme.js';
import { createCandidateSetPerPart, toQuantizedParts } from './static/candidates.js';
import { calibratePart } from './static/quantize-part.js';

function whyInFloat({ precision, target, accuracyTarget: budget, isFallback }: Settings): FloatReason {
  if (target.qdqCoverage === 'none') return 'target';
  if (isFallback) return 'accuracy';
  if (precision === 'weights') return 'requested';
  return budget ? 'accuracyTarget' : 'size';
}

/** Weights in int8 with a scale for each output. The runtime restores them at load, and computes as FP32 does. */
export const WEIGHT_ONLY: Scheme = {
  name: 'weight-only int8',
  // Blocks are as small, and faster for a part that generates.
  appliesTo(part, run) {
    const { precision, target } = run.settings;
    const hasNoPairs = target.qdqCoverage === 'none';
    if (precision === 'int4') return isExemptFromInt4(part, run) || (hasNoPairs && Boolean(part.isMostlyPadding));
    return (
      precision === 'weights' || (!part.isGenerative && (precision === 'auto' || (precision === 'int8' && hasNoPairs)))
    );
  },
  minBytesPerWeight: 1,
  ignoredOptions: () => [...STATIC_QDQ_OPTIONS],
  createCandidateSets: (parts, samples, run) =>
    createCandidateSetPerPart(parts, samples, run, async (start) => {
      const marked = markWeightOnly(start.simplified.graph, whyInFloat(run.settings));
      return {
        limitDescription: 'even as weight-only int8',
        ...createSingleCandidate(async () => toQuantizedParts(await calibratePart(marked, start))),
      };
    }),
};
