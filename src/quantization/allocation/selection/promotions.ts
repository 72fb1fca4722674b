import { sum } from '../../../common/math.js';

/** A larger form of some weights: the bytes that it adds, and the error that it takes away. */
export interface Promotion {
  bytes: number;
  error: number;
}

/** Such choices do not depend on each other, so each prefix of this order is a plan of the frontier of size against error. */
export function sortByErrorPerByte<T extends Promotion>(upgrades: readonly T[]): T[] {
  return upgrades.toSorted((a, b) => b.error / b.bytes - a.error / a.bytes);
}

function filling<T extends Promotion>(order: readonly T[], room: number): T[] {
  let left = room;
  return order.filter(({ bytes }) => {
    if (bytes > left) return false;
    left -= bytes;
    return true;
  });
}

/**
 * A knapsack: the upgrades that remove the most error within this many bytes. It is filled greedily, and once more
 * starting from the first upgrade that did not fit, since one large upgrade can be worth more than all the small ones.
 */
export function selectPromotions<T extends Promotion>(upgrades: readonly T[], room: number): T[] {
  const order = sortByErrorPerByte(upgrades);
  const inOrder = filling(order, room);
  const passed = order.find((upgrade) => !inOrder.includes(upgrade));
  const withPassed = passed ? filling([passed, ...order.filter((upgrade) => upgrade !== passed)], room) : [];
  const worthOf = (taken: readonly T[]): number => sum(taken.map(({ error }) => error));
  return worthOf(withPassed) > worthOf(inOrder) ? withPassed : inOrder;
}
