/** The results of `work` in the order of the items, with up to `width` of them under way at once. */
export async function* mapConcurrently<Item, Result>(
  items: AsyncIterable<Item> | Iterable<Item>,
  width: number,
  work: (item: Item) => Promise<Result>,
): AsyncGenerator<Result> {
  const started: Promise<Result>[] = [];
  const underWay = new Set<Promise<unknown>>();
  try {
    for await (const item of items) {
      const result = work(item);
      started.push(result);
      underWay.add(result);
      const end = (): boolean => underWay.delete(result);
      // A failure is thrown when its turn comes.
      result.then(end, end);
      if (underWay.size >= width) await Promise.race(underWay).catch(() => {});
      while (started.length && !underWay.has(started[0])) yield* started.splice(0, 1);
    }
    while (started.length) yield* started.splice(0, 1);
  } finally {
    // The caller may go on to close what the work is using.
    await Promise.allSettled(started);
  }
}
