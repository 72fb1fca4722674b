import { createUniformNoise, meanAndVariance, Z_95 } from '../../common/math.js';

/**
 * 95% confidence intervals of the difference between two models on the same samples. Pairing cancels the variation
 * between easy and hard samples, so these are far narrower than either model's own interval.
 */

/** A confidence interval, in percentage points. */
export type Interval = [low: number, high: number];

const BOOTSTRAP_RESAMPLE_COUNT = 200;
const BOOTSTRAP_SEED = 1;

/**
 * Returns the interval of a drop in the percentage of correct predictions, by the adjusted Wald method of Agresti and
 * Min ("Simple improved confidence intervals for comparing matched proportions", 2005). It adds half a sample to each
 * of the four outcomes, so it has a width even where the models never differ.
 *
 * @param lostCount The samples that only the first model gets right.
 * @param gainedCount The samples that only the second gets right.
 */
export function computeProportionDropInterval(lostCount: number, gainedCount: number, sampleCount: number): Interval {
  const total = sampleCount + 2;
  const difference = lostCount - gainedCount;
  const margin = Z_95 * Math.sqrt(lostCount + gainedCount + 1 - difference ** 2 / total);
  return [(100 * (difference - margin)) / total, (100 * (difference + margin)) / total];
}

/**
 * Returns the interval of any drop, from its standard deviation over seeded bootstrap samples.
 *
 * @param computeDrop Returns the drop on a sample that holds each original sample the given number of times.
 */
export function bootstrapDropInterval(sampleCount: number, computeDrop: (counts: Uint32Array) => number): Interval {
  const draws = createUniformNoise(BOOTSTRAP_RESAMPLE_COUNT * sampleCount, BOOTSTRAP_SEED, 0.5);
  const drops = new Float32Array(BOOTSTRAP_RESAMPLE_COUNT).map((_, resample) => {
    const counts = new Uint32Array(sampleCount);
    for (const draw of draws.subarray(resample * sampleCount, (resample + 1) * sampleCount))
      counts[Math.floor((draw + 0.5) * sampleCount) % sampleCount]++;
    return computeDrop(counts);
  });
  const drop = computeDrop(new Uint32Array(sampleCount).fill(1));
  const margin = Z_95 * Math.sqrt(meanAndVariance(drops).variance);
  return [drop - margin, drop + margin];
}
