import type { Moments } from '../calibrate/moments.js';
import type { Affine } from '../graph/affine.js';
import { asLayer, biasOf, firstInput, type Layer } from '../graph/layer.js';
import type { Node } from '../graph/node.js';
import type { LayerWeights } from '../plan/plan.js';
import { KenosisError, required } from '../support/errors.js';
import { dotProduct } from '../support/math.js';
import type { Target } from '../targets/targets.js';
import { limitFor } from '../weights/limits.js';
import { Rounder, roundToNearest } from '../weights/rounder.js';
import { weightScales } from '../weights/scales.js';
import { compensationFor, patchMeans } from './covariance.js';

export interface RoundingOptions {
  target: Target;
  perTensor: boolean;
  /** Absent for a layer that runs in float. */
  inputScale?: number;
  moments?: Moments;
  /** Have the bias take up the mean of the rounding error. Needs the moments. */
  correct: boolean;
  /** How the layer's input was encoded after the moments were taken. */
  encoding?: Affine;
  /** Round each weight so as to offset the errors of those before it. Needs the moments. */
  compensate: boolean;
  /** The same weight as it was rounded for another layer. */
  like?: LayerWeights;
}

/** The shares of a wide block outgrow the cache, so each row of them serves this many outputs once it is read. */
const OUTPUTS_AT_ONCE = 16;

function roundWithCompensation(rounder: Rounder, layer: Layer, moments: Moments, encoding?: Affine): void {
  const { outputs, groups, groupInputs, taps } = layer;
  const row = groupInputs * taps;
  const size = moments.blockChannels * taps;
  const { weights } = rounder;
  const errors = new Float64Array(OUTPUTS_AT_ONCE * size);
  for (let block = 0; block < (groups * row) / size; block++) {
    const { order, shares } = compensationFor(moments, block, taps, encoding);
    const group = Math.floor((block * size) / row);
    const start = (block * size) % row;
    const partners = order.map((i) => rounder.partnerOffset(start + i));
    const end = ((group + 1) * outputs) / groups;
    for (let first = (group * outputs) / groups; first < end; first += OUTPUTS_AT_ONCE) {
      for (let i = 0; i < size; i++) {
        for (let o = first; o < Math.min(end, first + OUTPUTS_AT_ONCE); o++) {
          const at = o * row + start + order[i];
          const own = (o - first) * size;
          const exact = weights[at] / rounder.scale(o);
          errors[own + i] = exact - rounder.set(at, partners[i], exact + dotProduct(shares, i * size, errors, own, i));
        }
      }
    }
  }
}

function correctedBias(rounder: Rounder, layer: Layer, means: Float64Array): Float64Array {
  const row = layer.groupInputs * layer.taps;
  const { weights, codes } = rounder;
  return Float64Array.from(biasOf(layer), (bias, o) => {
    const first = firstInput(layer, o) * layer.taps;
    const scale = rounder.scale(o);
    let lost = 0;
    for (let i = 0; i < row; i++) lost += (weights[o * row + i] - codes[o * row + i] * scale) * means[first + i];
    return bias + lost;
  });
}

export function roundWeights(node: Node, options: RoundingOptions): LayerWeights {
  const { target, inputScale, encoding } = options;
  const layer = asLayer(node);
  const weights = required(node.inputs[1]?.constant, 'weight').floats();
  const shape = layer ?? { outputs: 1, groupInputs: weights.length, taps: 1 };
  const { like } = options;
  const limit = inputScale ? limitFor(layer, target) : 'none';
  const bias = layer && biasOf(layer);
  const biasInSteps = (o: number): number => Math.abs(bias?.[o] ?? 0) / (inputScale ?? Infinity);
  const scales = weightScales(weights, shape, {
    limit,
    perTensor: options.perTensor && inputScale !== undefined,
    biasInSteps,
  });
  if (!scales.every(Number.isFinite)) {
    throw new KenosisError(
      'invalid-model',
      `Node "${node.label}" has NaN or infinite weights. Export the model from a sound checkpoint.`,
    );
  }
  // A layer in integers may need coarser steps for its own bias.
  const twin = like && (!inputScale || scales.every((scale, o) => scale <= like.scales[o])) ? like : undefined;
  const rounder = new Rounder(weights, twin?.scales ?? scales, shape, limit);
  const moments = options.moments?.rows ? options.moments : undefined;
  if (twin) rounder.codes.set(twin.codes);
  else if (layer && moments && options.compensate) roundWithCompensation(rounder, layer, moments, encoding);
  else roundToNearest(rounder);
  if (layer && moments && options.correct)
    return {
      codes: rounder.codes,
      scales: rounder.scales,
      bias: correctedBias(rounder, layer, patchMeans(moments, layer.taps, encoding)),
    };
  return {
    codes: rounder.codes,
    scales: rounder.scales,
    bias: bias?.some((value) => value !== 0) ? Float64Array.from(bias) : undefined,
  };
}
