import { MAX_ADJACENT_WEIGHT_SUM } from '../../backends/targets/targets.js';
import type { LayerWeights, RequantizationCause } from '../qdq/qdq-plan.js';
import type { WeightLimit } from './limits.js';
import { INT8_MAX } from './limits.js';
import type { RoundingProblem } from './round-to-nearest.js';
import { computePartnerOffsets, roundRows, roundToNearest } from './round-to-nearest.js';
import { computeAbsMax, MAX_QUANTIZED_BIAS } from './scales.js';

/**
 * Recovers the integers of weights that quantization-aware training has already rounded.
 *
 * Each output channel's float weights are multiples of one scale. That is the trained scale, unless a rewrite has folded a
 * factor into the channel, as from a BatchNormalization. The channel is stored exactly if its integers fit the layer's
 * limit. Otherwise it is rounded again like any float weights.
 */

const INT8_MIN = -128;
/** The distance from an integer, in steps, that float32 arithmetic on a trained weight may have caused. */
const LEVEL_TOLERANCE_STEPS = 1e-3;
/** The most by which the int32 bias may be rounded, as a fraction of the layer's largest weight times one input step. */
const MAX_BIAS_ERROR_FRACTION = 1 / 64;

/** One output channel's weights as integers. */
interface ExactChannel {
  scale: number;
  levels: Int8Array;
}

/** Returns the weights as int8 multiples of a scale, if they are such multiples. */
function divideExactly(weights: Float32Array, scale: number): ExactChannel | undefined {
  for (const weight of weights) {
    const level = Math.round(weight / scale);
    const isOnLevel = Math.abs(weight / scale - level) <= LEVEL_TOLERANCE_STEPS;
    if (!isOnLevel || level < INT8_MIN || level > INT8_MAX) return undefined;
  }
  return { scale, levels: Int8Array.from(weights, (weight) => Math.round(weight / scale)) };
}

/** Yields each way to write a channel exactly in int8: with the preferred scale, and then from the finest to the coarsest. */
function* listExactForms(weights: Float32Array, preferredScale: number): Generator<ExactChannel> {
  const preferred = divideExactly(weights, preferredScale);
  if (preferred) yield preferred;
  const absMax = computeAbsMax(weights, 0, weights.length);
  for (let largestLevel = -INT8_MIN; largestLevel > 0 && absMax > 0; largestLevel--) {
    const form = divideExactly(weights, Math.fround(absMax / largestLevel));
    if (form) yield form;
  }
}

function fitsLimit(levels: Int8Array, limit: WeightLimit, partnerOffsets: Int32Array): boolean {
  if (limit === 'none') return true;
  // Without the `pair-sum` limit each weight is its own partner, which is the `half-range` limit.
  return levels.every(
    (level, index) => Math.abs(level + levels[index + partnerOffsets[index]]) <= MAX_ADJACENT_WEIGHT_SUM,
  );
}

/** What training and the layer's kernel require of its weights. */
interface TrainedLayer {
  trainedScales: Float32Array;
  /** Returns an output channel's |bias| / input scale, or 0 if the bias is not quantized. */
  getBiasOverInputScale(outputChannel: number): number;
}

/**
 * Returns the scale to try first for each channel. It is the trained one, except for weights of few bits whose bias was
 * trained in float. The int32 bias would then be rounded coarsely, so their scales are divided by a power of two.
 */
function listPreferredScales({ weights, shape }: RoundingProblem, layer: TrainedLayer): Float32Array {
  const { trainedScales, getBiasOverInputScale } = layer;
  const channelLength = weights.length / shape.outputChannels;
  const scales = new Float32Array(shape.outputChannels).map((_, output) => trainedScales[output] ?? trainedScales[0]);
  let largestLevel = 1;
  let largestBiasError = 0;
  for (const [output, scale] of scales.entries()) {
    const absMax = computeAbsMax(weights, output * channelLength, (output + 1) * channelLength);
    const biasLevel = getBiasOverInputScale(output) / scale;
    largestLevel = Math.max(largestLevel, Math.round(absMax / scale));
    largestBiasError = Math.max(largestBiasError, Math.abs(biasLevel - Math.round(biasLevel)));
  }
  if (largestBiasError <= MAX_BIAS_ERROR_FRACTION * largestLevel) return scales;
  const divisor = 2 ** Math.floor(Math.log2(MAX_ADJACENT_WEIGHT_SUM / 2 / largestLevel));
  return scales.map((scale) => scale / divisor);
}

function computeSquaredError(weights: Float32Array, levels: Int8Array, scale: number): number {
  return weights.reduce((total, weight, index) => total + (weight - levels[index] * scale) ** 2, 0);
}

/** The result of `recoverTrainedWeights`. */
export interface RecoveredWeights {
  /** The scale of each output channel. */
  scales: Float32Array;
  /** The integers of each output channel, or undefined for a channel that must be rounded again with its scale. */
  exactChannels: (Int8Array | undefined)[];
  requantizedFor?: RequantizationCause;
}

/**
 * Finds the scale of each channel of a trained layer, and its integers where they can be kept.
 *
 * @param problem The layer's weights, with the per-channel scales that untrained weights would get.
 */
export function recoverTrainedWeights(problem: RoundingProblem, layer: TrainedLayer): RecoveredWeights {
  const { shape, limit } = problem;
  const partnerOffsets = computePartnerOffsets(shape, limit);
  const preferredScales = listPreferredScales(problem, layer);
  const result: RecoveredWeights = { scales: problem.scales.slice(), exactChannels: [] };

  for (let output = 0; output < shape.outputChannels; output++) {
    const weights = problem.weights.subarray(output * partnerOffsets.length, (output + 1) * partnerOffsets.length);
    const holdsBias = ({ scale }: ExactChannel): boolean =>
      layer.getBiasOverInputScale(output) / scale <= MAX_QUANTIZED_BIAS;
    let saturatingScale: number | undefined;
    let isTooSmallForBias = false;
    let exact: ExactChannel | undefined;
    for (const form of listExactForms(weights, preferredScales[output])) {
      if (!holdsBias(form)) isTooSmallForBias = true;
      else if (!fitsLimit(form.levels, limit, partnerOffsets)) saturatingScale ??= form.scale;
      else {
        exact = form;
        break;
      }
    }
    result.exactChannels.push(exact?.levels);

    if (exact) {
      result.scales[output] = exact.scale;
    } else if (saturatingScale) {
      // Keeping the scale changes a few weights by much, and enlarging it changes all of them by little.
      const measureError = (scale: number): number => {
        const channel = { weights, limit, scales: Float32Array.of(scale), shape: { ...shape, outputChannels: 1 } };
        return computeSquaredError(weights, roundToNearest(channel), scale);
      };
      if (measureError(saturatingScale) < measureError(result.scales[output])) result.scales[output] = saturatingScale;
      result.requantizedFor = 'saturation';
    } else if (!isTooSmallForBias) {
      // A channel whose bias overflows is not reported: its weights are negligible beside that bias.
      result.requantizedFor ??= 'levels';
    }
  }
  return result;
}

/** Writes the integers of the channels that are kept exactly over those that rounding gave. */
export function restoreExactChannels(quantized: Int8Array, { exactChannels }: RecoveredWeights): void {
  for (const [output, levels] of exactChannels.entries()) if (levels) quantized.set(levels, output * levels.length);
}

/** Quantizes a trained constant as `roundRows` does, but keeps the integers of each row that has one scale. */
export function roundTrainedRows(weights: Float32Array, rowLength: number, trainedScales: Float32Array): LayerWeights {
  const { quantized, scales } = roundRows(weights, rowLength);
  const shape = { outputChannels: scales.length, inputChannelsPerGroup: rowLength, kernelPositions: 1 };
  const recovered = recoverTrainedWeights(
    { weights, scales, shape, limit: 'none' },
    { trainedScales, getBiasOverInputScale: () => 0 },
  );
  restoreExactChannels(quantized, recovered);
  return { quantized, scales: recovered.scales };
}
