import { roundWithinLimit } from './round-to-nearest.js';
import { computeAbsMax, type WeightShape } from './scales.js';

/**
 * The codes that are tried for a block's largest weight. A negative scale can give it the code -8, which has no positive
 * twin. Beyond the last code it is clipped, for the sake of finer steps.
 */
const PEAK_CODES = [-7.3, -7.7, -8, -8.4, -8.9, -9.6, 7, 7.5];

/** The scale with the least squared error for four bits, where each input's error counts by its `importance`. */
function searchedScale(weights: Float32Array, importance: Float32Array): number {
  let peak = 0;
  for (let i = 0; i < weights.length; i++) if (Math.abs(weights[i]) > Math.abs(peak)) peak = weights[i];
  let best = 0;
  let explained = 0;
  for (const peakCode of peak ? PEAK_CODES : []) {
    const density = peakCode / peak;
    let products = 0;
    let squares = 0;
    for (let i = 0; i < weights.length; i++) {
      const code = Math.min(7, roundWithinLimit(weights[i] * density, 8, 0));
      products += importance[i] * code * weights[i];
      squares += importance[i] * code * code;
    }
    // These codes fit best at products / squares, and leave the less error the more they explain.
    if (products * products > explained * squares)
      [best, explained] = [products / squares, (products * products) / squares];
  }
  return best;
}

/** One for each block of each output. Eight bits are fine enough to follow the peak. */
export function computeGroupScales(
  weights: Float32Array,
  { outputs, groupInputs: inputs }: WeightShape,
  { bits, groupSize: block }: { bits: 4 | 8; groupSize: number },
  importance: Float32Array,
): Float32Array {
  const blocks = Math.ceil(inputs / block);
  const shares = Array.from({ length: blocks }, (_, at) => importance.subarray(at * block, (at + 1) * block));
  return new Float32Array(outputs * blocks).map((_, at) => {
    const own = shares[at % blocks];
    const first = Math.floor(at / blocks) * inputs + (at % blocks) * block;
    const last = first + own.length;
    return bits === 8 ? computeAbsMax(weights, first, last) / 127 : searchedScale(weights.subarray(first, last), own);
  });
}
