import type { Range } from '../qdq/qdq-plan.js';
import { computeStepSize, type QuantizationMode } from '../qdq/quantization-parameters.js';
import { HISTOGRAM_BINS, type Histogram } from './histograms.js';

type Method = (histogram: Histogram, kind: QuantizationMode) => Range;

/** The share of the values that the percentile method clips on each side. */
const TAIL = 1e-5;
/** The entropy method never clips more than this share: on spiky data its measure alone would. */
const MAX_ENTROPY_TAIL = 1e-3;

const levelAt = ({ low, high }: Histogram, bin: number): number => low + ((high - low) * bin) / HISTOGRAM_BINS;

/** The filled bins. Exact zeros are left out: every grid has a code for them, and after a Relu they swamp the rest. */
function filled(histogram: Histogram): { levels: number[]; counts: number[] } {
  const zero = Math.round((-histogram.low / (histogram.high - histogram.low)) * HISTOGRAM_BINS);
  const bins = [...histogram.counts.keys()].filter((bin) => histogram.counts[bin] > 0 && bin !== zero);
  return { levels: bins.map((bin) => levelAt(histogram, bin)), counts: bins.map((bin) => histogram.counts[bin]) };
}

function withoutTails(histogram: Histogram, share: number): Range {
  const { levels, counts } = filled(histogram);
  const allowed = share * counts.reduce((a, b) => a + b, 0);
  let first = 0;
  let last = levels.length - 1;
  for (let cut = counts[first]; cut <= allowed; cut += counts[first]) first++;
  for (let cut = counts[last]; cut <= allowed; cut += counts[last]) last--;
  return levels.length ? { low: Math.min(0, levels[first]), high: Math.max(0, levels[last]) } : histogram;
}

/** Shrinks the range in small steps, each end in turn where the grid allows, and keeps the cheapest. */
function search(full: Range, least: Range, kind: QuantizationMode, cost: (range: Range) => number): Range {
  let best = { low: full.low, high: full.high };
  let lowest = cost(full);
  const reach = Math.max(-full.low, full.high);
  const shrinkers: ((from: Range, share: number) => Range)[] =
    kind === 'asymmetric'
      ? [(from, share) => ({ ...from, high: full.high * share }), (from, share) => ({ ...from, low: full.low * share })]
      : [(_, share) => ({ low: Math.max(full.low, -reach * share), high: Math.min(full.high, reach * share) })];
  for (const shrink of shrinkers) {
    const from = best;
    for (let share = 0.95; share > 1e-3; share *= 0.95) {
      const range = shrink(from, share);
      if (range.low > least.low || range.high < least.high) break;
      const value = cost(range);
      if (value < lowest) [best, lowest] = [range, value];
    }
  }
  return best;
}

const mse: Method = (histogram, kind) => {
  const { levels, counts } = filled(histogram);
  return search(histogram, { low: 0, high: 0 }, kind, (range) => {
    const rounding = computeStepSize(range, kind) ** 2 / 12;
    let error = 0;
    for (let i = 0; i < levels.length; i++) {
      const clipped = Math.max(levels[i] - range.high, range.low - levels[i], 0);
      error += counts[i] * (rounding + clipped * clipped);
    }
    return error;
  });
};

/** Fine cells for each code, over which the entropy method compares the two distributions. */
const CELLS = 8;

/** The Kullback-Leibler divergence of the quantized distribution from the clipped one. */
const entropy: Method = (histogram, kind) => {
  const { levels, counts } = filled(histogram);
  return search(histogram, withoutTails(histogram, MAX_ENTROPY_TAIL), kind, (range) => {
    const cell = computeStepSize(range, kind) / CELLS;
    const clipped = new Float64Array(257 * CELLS);
    const inside = new Float64Array(257 * CELLS);
    levels.forEach((level, i) => {
      const kept = Math.min(range.high, Math.max(range.low, level));
      const at = Math.floor((kept - range.low) / cell);
      clipped[at] += counts[i];
      if (kept === level) inside[at] += counts[i];
    });
    const [total, totalInside] = [clipped, inside].map((cells) => cells.reduce((a, b) => a + b));
    let divergence = 0;
    for (let code = 0; code < clipped.length; code += CELLS) {
      const used = clipped.subarray(code, code + CELLS).filter((count) => count > 0);
      const spread = Math.max(0.5, inside.subarray(code, code + CELLS).reduce((a, b) => a + b) / used.length);
      for (const count of used) divergence += (count / total) * Math.log(count / total / (spread / totalInside));
    }
    return divergence;
  });
};

export const RANGE_METHODS: Record<'percentile' | 'entropy' | 'mse', Method> = {
  percentile: (histogram) => withoutTails(histogram, TAIL),
  entropy,
  mse,
};
