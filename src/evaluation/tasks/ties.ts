import { quantile } from '../../common/math.js';
import { argmax } from './columns.js';

/** Empirical: a larger share forgives more harmless swaps, and overstates the agreement more. */
const TIED_SHARE_OF_SPREAD = 0.02;

/**
 * Whether candidate `chosen` is the best by FP32's `scores`, or tied with it. The margin is a share of the best score's
 * lead over the upper quartile, so neither an offset nor the scale of the scores moves it. Scores of -Infinity are no candidates.
 */
export function isTiedWithBest(scores: ArrayLike<number>, chosen: number): boolean {
  const best = scores[argmax(scores)];
  if (scores[chosen] === best) return true;
  const lead = best - quantile(Array.from(scores).filter(Number.isFinite), 0.75);
  return best - scores[chosen] <= TIED_SHARE_OF_SPREAD * lead;
}
