/** Memoizes a function without arguments: `compute` runs at the first call, and later calls return the same value. */
export function once<T>(compute: () => T): () => T {
  // The value is boxed, so that undefined can be cached too.
  let cached: { value: T } | undefined;
  return () => {
    cached ??= { value: compute() };
    return cached.value;
  };
}
