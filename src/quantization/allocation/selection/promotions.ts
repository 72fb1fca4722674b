/**
 * Chooses which weights to promote to more bits within a size limit. This is a 0/1 knapsack problem, solved greedily.
 */
import { sum } from '../../../common/math.js';

/** The option of storing one weight tensor in more bits. */
export interface Promotion {
  /** The bytes that it adds to the file. */
  bytes: number;
  /** The predicted output error that it removes. */
  error: number;
}

/**
 * Sorts promotions by the error that they remove per byte, best first. Promotions are independent of each other, so
 * every prefix of this order lies on the Pareto front of size against error.
 */
export function sortByErrorPerByte<T extends Promotion>(promotions: readonly T[]): T[] {
  return promotions.toSorted((a, b) => b.error / b.bytes - a.error / a.bytes);
}

/** Takes each promotion, in order, that still fits within `maxBytes`. */
function takeGreedily<T extends Promotion>(promotions: readonly T[], maxBytes: number): T[] {
  const taken: T[] = [];
  let bytesLeft = maxBytes;
  for (const promotion of promotions) {
    if (promotion.bytes > bytesLeft) continue;
    bytesLeft -= promotion.bytes;
    taken.push(promotion);
  }
  return taken;
}

function sumRemovedError(promotions: readonly Promotion[]): number {
  return sum(promotions.map(({ error }) => error));
}

/**
 * Returns promotions that fit within `maxBytes` and remove as much error as a greedy search finds. A second greedy
 * search begins by taking the promotion with the highest error per byte that the first search skipped, since one large
 * promotion can be worth more than many small promotions.
 */
export function selectPromotions<T extends Promotion>(promotions: readonly T[], maxBytes: number): T[] {
  const sorted = sortByErrorPerByte(promotions);
  const greedyChoice = takeGreedily(sorted, maxBytes);
  const firstSkipped = sorted.find((promotion) => !greedyChoice.includes(promotion));
  const alternative = firstSkipped
    ? takeGreedily([firstSkipped, ...sorted.filter((promotion) => promotion !== firstSkipped)], maxBytes)
    : [];
  return sumRemovedError(alternative) > sumRemovedError(greedyChoice) ? alternative : greedyChoice;
}
