/** Matches the file names in a label file to the samples, whose paths may start from another folder. */

const normalizePath = (name: string): string =>
  name.normalize('NFC').replaceAll('\\', '/').replaceAll('\u00a0', ' ').toLowerCase();
const withoutExtension = (name: string): string => name.replace(/\.[^./]*$/, '');

/** Lists a normalized path's suffixes, from the whole path down to the file name: "a/b/c", "b/c", "c". */
export function listPathSuffixes(path: string): string[] {
  const segments = normalizePath(path).split('/');
  return segments.map((_, from) => segments.slice(from).join('/'));
}

/** Finds the samples that a path in a label file names, and the number of path segments that matched. */
export type SampleLookup = (path: string) => { samples: string[]; matchedSegments: number };

/** Creates a lookup that matches a path to samples by the longest common path suffix, with or without extension. */
export function createSampleLookup(samples: readonly string[]): SampleLookup {
  const samplesBySuffix = new Map<string, string[]>();
  for (const sample of samples) {
    for (const suffix of new Set([...listPathSuffixes(sample), ...listPathSuffixes(withoutExtension(sample))])) {
      const matches = samplesBySuffix.get(suffix) ?? [];
      matches.push(sample);
      samplesBySuffix.set(suffix, matches);
    }
  }
  return (path) => {
    const suffix = path ? listPathSuffixes(path).find((key) => samplesBySuffix.has(key)) : undefined;
    return { samples: samplesBySuffix.get(suffix ?? '') ?? [], matchedSegments: suffix?.split('/').length ?? 0 };
  };
}

/** Gives each sample the value of the entry whose name matches the most segments of its path. */
export function matchToSamples<Value>(
  entries: readonly { name: string; value: Value }[],
  samples: readonly string[],
): Map<string, Value> {
  const findSamples = createSampleLookup(samples);
  const bestBySample = new Map<string, { value: Value; matchedSegments: number }>();
  for (const { name, value } of entries) {
    const { samples: matches, matchedSegments } = findSamples(name);
    for (const sample of matches)
      if (matchedSegments > (bestBySample.get(sample)?.matchedSegments ?? 0))
        bestBySample.set(sample, { value, matchedSegments });
  }
  return new Map([...bestBySample].map(([sample, { value }]) => [sample, value]));
}
