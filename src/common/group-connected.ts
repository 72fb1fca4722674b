/**
 * Groups items that share a key, directly or through other items. Groups, and the items in each, keep the order of
 * `items`.
 */
export function groupConnected<T>(items: readonly T[], listKeys: (item: T) => readonly unknown[]): T[][] {
  // A union-find forest over the items' indices, in which each root is the first item of its group.
  const parents = items.map((_, index) => index);
  const findRoot = (index: number): number => {
    let root = index;
    while (parents[root] !== root) root = parents[root];
    return root;
  };
  const firstIndexByKey = new Map<unknown, number>();
  for (const [index, item] of items.entries()) {
    for (const key of listKeys(item)) {
      const roots = [findRoot(index), findRoot(firstIndexByKey.get(key) ?? index)];
      parents[Math.max(...roots)] = Math.min(...roots);
      if (!firstIndexByKey.has(key)) firstIndexByKey.set(key, index);
    }
  }
  const groups = new Map<number, T[]>();
  for (const [index, item] of items.entries())
    groups.set(findRoot(index), [...(groups.get(findRoot(index)) ?? []), item]);
  return [...groups.values()];
}
