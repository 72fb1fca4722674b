import type { FloatReason } from '../graph/precision.js';
import { withInt8WeightsOnly } from '../precision/choice/mark-plan.js';
import type { Settings } from '../targets/settings.js';
import { type Format, OF_PAIRS, onePlan } from './format.js';
import { isSparedBlocks } from './in-blocks.js';
import { builtFrom, offersByPart } from './pairs/offer.js';
import { calibrated } from './pairs/quantization.js';

function whyInFloat({ precision, target, budget, isFallback }: Settings): FloatReason {
  if (target.pairs === 'none') return 'target';
  if (isFallback) return 'answers';
  if (precision === 'weights') return 'asked';
  return budget ? 'budget' : 'size';
}

/** Weights in int8 with a scale for each output. The runtime restores them at load, and computes as FP32 does. */
export const WEIGHT_ONLY: Format = {
  name: 'weight-only int8',
  // Blocks are as small, and faster for a part that generates.
  takes(part, run) {
    const { precision, target } = run.settings;
    const hasNoPairs = target.pairs === 'none';
    if (precision === 'int4') return isSparedBlocks(part, run) || (hasNoPairs && Boolean(part.isMostlyPadding));
    return (
      precision === 'weights' || (!part.generates && (precision === 'auto' || (precision === 'int8' && hasNoPairs)))
    );
  },
  leastBytes: 1,
  ignores: () => [...OF_PAIRS],
  offers: (parts, samples, run) =>
    offersByPart(parts, samples, run, async (start) => {
      const marked = withInt8WeightsOnly(start.simplified.graph, whyInFloat(run.settings));
      return { limit: 'even as weight-only int8', ...onePlan(async () => builtFrom(await calibrated(marked, start))) };
    }),
};
