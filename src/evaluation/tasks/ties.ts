/** Decides whether a changed top choice is only a near-tie, which should not count as a disagreement. */

import { quantile } from '../../common/math.js';
import { argmax } from './columns.js';
import { TIE_DEFAULTS } from './defaults.js';

/**
 * Returns whether the index that another model chose has the highest of FP32's `scores`, or nearly so: best - chosen ≤
 * `marginFraction` × (best - upper quartile). That test does not depend on the offset or scale of the scores. Scores of
 * -Infinity mark indices that cannot be chosen.
 */
export function isTiedWithBest(scores: ArrayLike<number>, chosenIndex: number): boolean {
  const best = scores[argmax(scores)];
  if (scores[chosenIndex] === best) return true;
  const upperQuartile = quantile(Array.from(scores).filter(Number.isFinite), 0.75);
  return best - scores[chosenIndex] <= TIE_DEFAULTS.marginFraction * (best - upperQuartile);
}
