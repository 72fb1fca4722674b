import type { LinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import type { Target } from '../../backends/targets/targets.js';
import { KenosisError, required } from '../../common/errors.js';
import type { Affine } from '../../ir/graph/affine.js';
import { asLayer, biasOrZeros, firstInputChannel, type Layer } from '../../ir/graph/layer.js';
import type { Node } from '../../ir/graph/node.js';
import type { Hessian } from '../observers/hessians.js';
import type { LayerWeights } from '../qdq/qdq-plan.js';
import { roundWithGptq } from './gptq.js';
import { computePatchMeans } from './gptq-hessian.js';
import { getWeightLimit } from './limits.js';
import { getWeightScale, type RoundingProblem, roundToNearest } from './round-to-nearest.js';
import { computeWeightScales } from './scales.js';

export interface RoundingOptions {
  target: Target;
  perTensor: boolean;
  /** Absent for a layer that runs in float. */
  inputScale?: number;
  hessian?: Hessian;
  /** Have the bias take up the mean of the rounding error. Needs the Hessian. */
  correctBias: boolean;
  /** How the layer's input was encoded after the Hessian were taken. */
  inputTransform?: Affine;
  /** Round each weight so as to offset the errors of those before it. Needs the Hessian. */
  useGptq: boolean;
  /** The same weight as it was rounded for another layer. */
  sharedWith?: LayerWeights;
}

function correctedBias(rounder: RoundingProblem, codes: Int8Array, layer: Layer, means: Float64Array): Float64Array {
  const row = layer.groupInputs * layer.taps;
  const { weights } = rounder;
  return Float64Array.from(biasOrZeros(layer), (bias, o) => {
    const first = firstInputChannel(layer, o) * layer.taps;
    const scale = getWeightScale(rounder, o);
    let lost = 0;
    for (let i = 0; i < row; i++) lost += (weights[o * row + i] - codes[o * row + i] * scale) * means[first + i];
    return bias + lost;
  });
}

export async function roundWeights(
  node: Node,
  options: RoundingOptions,
  algebra: LinearAlgebra,
): Promise<LayerWeights> {
  const { target, inputScale, inputTransform: encoding } = options;
  const layer = asLayer(node);
  const weights = required(node.inputs[1]?.constant, 'weight').floats();
  const { outputs = 1, groupInputs = weights.length, taps = 1 } = layer ?? {};
  const shape = { outputs, groupInputs, taps };
  const { sharedWith: like } = options;
  const limit = inputScale ? getWeightLimit(layer, target) : 'none';
  const bias = layer && biasOrZeros(layer);
  const biasInSteps = (o: number): number => Math.abs(bias?.[o] ?? 0) / (inputScale ?? Infinity);
  const scales = computeWeightScales(weights, shape, {
    limit,
    perTensor: options.perTensor && inputScale !== undefined,
    biasOverInputScale: biasInSteps,
  });
  if (!scales.every(Number.isFinite)) {
    throw new KenosisError(
      'invalid-model',
      `Node "${node.label}" has NaN or infinite weights. Export the model from a sound checkpoint.`,
    );
  }
  // A layer in integers may need coarser steps for its own bias.
  const twin = like && (!inputScale || scales.every((scale, o) => scale <= like.scales[o])) ? like : undefined;
  const rounder = { weights, scales: twin?.scales ?? scales, shape, limit };
  const hessian = options.hessian?.rows ? options.hessian : undefined;
  const compensates = layer && hessian && options.useGptq;
  const codes =
    twin?.quantized ??
    (compensates
      ? await roundWithGptq({ problem: rounder, groups: layer.groups, hessian, inputTransform: encoding }, algebra)
      : roundToNearest(rounder));
  const rounded = { quantized: codes, scales: rounder.scales };
  if (layer && hessian && options.correctBias)
    return { ...rounded, bias: correctedBias(rounder, codes, layer, computePatchMeans(hessian, layer.taps, encoding)) };
  return { ...rounded, bias: bias?.some((value) => value !== 0) ? Float64Array.from(bias) : undefined };
}
