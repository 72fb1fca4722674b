/** An asynchronous map with bounded concurrency. */

/** Yields the result of `work` for each item, in the items' order, with up to `concurrency` calls running at once. */
export async function* mapConcurrently<Item, Result>(
  items: AsyncIterable<Item> | Iterable<Item>,
  concurrency: number,
  work: (item: Item) => Promise<Result>,
): AsyncGenerator<Result> {
  // The results that have not been yielded yet, in order. Those that have not settled are in `running` too.
  const queue: Promise<Result>[] = [];
  const running = new Set<Promise<unknown>>();
  try {
    for await (const item of items) {
      const result = work(item);
      queue.push(result);
      running.add(result);
      const markSettled = (): boolean => running.delete(result);
      // A rejection is ignored here and in the race. It is thrown when its result is yielded.
      result.then(markSettled, markSettled);
      if (running.size >= concurrency) await Promise.race(running).catch(() => {});
      while (queue.length && !running.has(queue[0])) yield* queue.splice(0, 1);
    }
    while (queue.length) yield* queue.splice(0, 1);
  } finally {
    // After a failure or an early exit, the caller may close what `work` is using, so all calls must have ended.
    await Promise.allSettled(queue);
  }
}
