/**
 * The calibration methods that choose a tensor's 8-bit range from its histogram: percentile, entropy and MSE.
 *
 * The entropy method follows TensorRT's calibrator (Migacz, "8-bit Inference with TensorRT", 2017). It picks the range
 * at which the quantized distribution has the least Kullback-Leibler (KL) divergence from the clipped one.
 */

import type { Range } from '../qdq/qdq-plan.js';
import { computeStepSize, type QuantizationMode } from '../qdq/quantization-parameters.js';
import { HISTOGRAM_METHODS } from './defaults.js';
import { type Histogram, LAST_HISTOGRAM_BIN } from './histograms.js';

type RangeMethod = (histogram: Histogram, mode: QuantizationMode) => Range;

/** The number of quantization steps that cover any range: 256, and one spare for rounding at its upper end. */
const MAX_STEPS = 257;
/**
 * The entropy method's lower bound on the quantized distribution's count in a non-empty cell (a subdivision of a step).
 * It keeps the KL divergence finite.
 */
const MIN_CELL_COUNT = 0.5;

const getBinValue = ({ low, high }: Histogram, bin: number): number => low + ((high - low) * bin) / LAST_HISTOGRAM_BIN;

/**
 * Returns the value and the count of each occupied bin, in ascending order. The bin of zero is left out: zero is always
 * exactly representable, and after a Relu its count would swamp the rest.
 */
function listOccupiedBins(histogram: Histogram): { values: number[]; counts: number[] } {
  const zeroBin = Math.round((-histogram.low / (histogram.high - histogram.low)) * LAST_HISTOGRAM_BIN);
  const bins = [...histogram.counts.keys()].filter((bin) => histogram.counts[bin] > 0 && bin !== zeroBin);
  return { values: bins.map((bin) => getBinValue(histogram, bin)), counts: bins.map((bin) => histogram.counts[bin]) };
}

/**
 * Returns the narrowest range that includes zero, and clips at most `tailFraction` of the non-zero values on each side.
 */
function findPercentileRange(histogram: Histogram, tailFraction: number): Range {
  const { values, counts } = listOccupiedBins(histogram);
  const maxClipped = tailFraction * counts.reduce((a, b) => a + b, 0);
  let first = 0;
  let last = values.length - 1;
  for (let clipped = counts[first]; clipped <= maxClipped; clipped += counts[first]) first++;
  for (let clipped = counts[last]; clipped <= maxClipped; clipped += counts[last]) last--;
  return values.length ? { low: Math.min(0, values[first]), high: Math.max(0, values[last]) } : histogram;
}

/**
 * Shrinks `fullRange` in small steps, no further than `minRange`, and returns the range with the lowest cost. An
 * asymmetric range has its upper end searched first and then its lower end. In the other modes, both ends are searched
 * together.
 */
function searchRange(
  fullRange: Range,
  minRange: Range,
  mode: QuantizationMode,
  computeCost: (range: Range) => number,
): Range {
  const maxMagnitude = Math.max(-fullRange.low, fullRange.high);
  const shrinkHigh = (start: Range, fraction: number): Range => ({ ...start, high: fullRange.high * fraction });
  const shrinkLow = (start: Range, fraction: number): Range => ({ ...start, low: fullRange.low * fraction });
  const shrinkBoth = (_start: Range, fraction: number): Range => ({
    low: Math.max(fullRange.low, -maxMagnitude * fraction),
    high: Math.min(fullRange.high, maxMagnitude * fraction),
  });

  const { shrinkFactor, minRangeFraction } = HISTOGRAM_METHODS;
  let bestRange = { low: fullRange.low, high: fullRange.high };
  let bestCost = computeCost(fullRange);
  for (const shrink of mode === 'asymmetric' ? [shrinkHigh, shrinkLow] : [shrinkBoth]) {
    const start = bestRange;
    for (let fraction: number = shrinkFactor; fraction > minRangeFraction; fraction *= shrinkFactor) {
      const range = shrink(start, fraction);
      if (range.low > minRange.low || range.high < minRange.high) break;
      const cost = computeCost(range);
      if (cost < bestCost) {
        bestRange = range;
        bestCost = cost;
      }
    }
  }
  return bestRange;
}

/** Returns the range with the least squared error from rounding and clipping. */
const findMseRange: RangeMethod = (histogram, mode) => {
  const { values, counts } = listOccupiedBins(histogram);
  return searchRange(histogram, { low: 0, high: 0 }, mode, (range) => {
    // Uniform rounding noise has the variance step² / 12.
    const roundingError = computeStepSize(range, mode) ** 2 / 12;
    let error = 0;
    for (let i = 0; i < values.length; i++) {
      const clippedAmount = Math.max(values[i] - range.high, range.low - values[i], 0);
      error += counts[i] * (roundingError + clippedAmount * clippedAmount);
    }
    return error;
  });
};

/**
 * Returns the range with the least KL divergence. The two distributions are compared on *cells*, which are equal
 * subdivisions of a quantization step.
 */
const findEntropyRange: RangeMethod = (histogram, mode) => {
  const { entropyCellsPerStep: cellsPerStep, entropyMaxTailFraction } = HISTOGRAM_METHODS;
  const { values, counts } = listOccupiedBins(histogram);
  return searchRange(histogram, findPercentileRange(histogram, entropyMaxTailFraction), mode, (range) => {
    const cellWidth = computeStepSize(range, mode) / cellsPerStep;
    // The reference distribution has the clipped values piled up at the ends of the range. The quantized distribution
    // leaves the clipped values out.
    const referenceCounts = new Float64Array(MAX_STEPS * cellsPerStep);
    const inRangeCounts = new Float64Array(MAX_STEPS * cellsPerStep);
    values.forEach((value, i) => {
      const clamped = Math.min(range.high, Math.max(range.low, value));
      const cell = Math.floor((clamped - range.low) / cellWidth);
      referenceCounts[cell] += counts[i];
      if (clamped === value) inRangeCounts[cell] += counts[i];
    });
    const referenceTotal = referenceCounts.reduce((a, b) => a + b);
    const inRangeTotal = inRangeCounts.reduce((a, b) => a + b);

    let divergence = 0;
    for (let start = 0; start < referenceCounts.length; start += cellsPerStep) {
      const occupiedCells = referenceCounts.subarray(start, start + cellsPerStep).filter((count) => count > 0);
      // Quantization spreads a step's count evenly over its occupied cells.
      const stepCount = inRangeCounts.subarray(start, start + cellsPerStep).reduce((a, b) => a + b);
      const quantizedProbability = Math.max(MIN_CELL_COUNT, stepCount / occupiedCells.length) / inRangeTotal;
      for (const count of occupiedCells) {
        const referenceProbability = count / referenceTotal;
        divergence += referenceProbability * Math.log(referenceProbability / quantizedProbability);
      }
    }
    return divergence;
  });
};

/** The histogram methods, by their value of `--method`. */
export const RANGE_METHODS: Record<'percentile' | 'entropy' | 'mse', RangeMethod> = {
  percentile: (histogram) => findPercentileRange(histogram, HISTOGRAM_METHODS.percentileTail),
  entropy: findEntropyRange,
  mse: findMseRange,
};
