import type { Moments } from '../calibrate/moments.js';
import type { Affine } from '../graph/affine.js';
import { asLayer, biasOf, firstInput, type Layer } from '../graph/layer.js';
import type { Node } from '../graph/node.js';
import type { LayerWeights } from '../plan/plan.js';
import { KenosisError, required } from '../support/errors.js';
import { dotProduct } from '../support/math.js';
import { PAIR_LIMIT, type Target } from '../targets/targets.js';
import type { WeightLimit } from '../weights/limits.js';
import { largestCode, limitFor } from '../weights/limits.js';
import { type WeightShape, weightScales } from '../weights/scales.js';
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

/** Rounds one weight at a time, within what its limit and its partner's code leave. */
class Rounder {
  readonly codes: Int8Array;
  readonly #most: number;

  constructor(
    readonly weights: Float32Array,
    readonly scales: Float32Array,
    readonly shape: WeightShape,
    private readonly limit: WeightLimit,
  ) {
    this.codes = new Int8Array(weights.length);
    this.#most = largestCode(limit);
  }

  scale(output: number): number {
    return this.scales[this.scales.length > 1 ? output : 0];
  }

  /** The distance from a weight in an output's row to the one that it is summed with. */
  partnerOffset(inRow: number): number {
    const { taps } = this.shape;
    return Math.floor(inRow / taps) % 2 ? -taps : taps;
  }

  set(at: number, partnerOffset: number, wanted: number): number {
    // A partner that is not rounded yet reads as 0, and gives way in its turn.
    const partner = this.limit === 'pairs' ? this.codes[at + partnerOffset] : 0;
    const least = Math.max(-this.#most, -PAIR_LIMIT - partner);
    const most = Math.min(this.#most, PAIR_LIMIT - partner);
    this.codes[at] = Math.max(least, Math.min(most, Math.floor(wanted + 0.5)));
    return this.codes[at];
  }
}

function roundToNearest(rounder: Rounder): void {
  const { weights, shape } = rounder;
  const row = shape.groupInputs * shape.taps;
  const partners = new Int32Array(row).map((_, i) => rounder.partnerOffset(i));
  for (let o = 0; o < shape.outputs; o++) {
    const density = 1 / rounder.scale(o);
    for (let i = 0; i < row; i++) rounder.set(o * row + i, partners[i], weights[o * row + i] * density);
  }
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
