/**
 * Quantizes the weights of one node, such as a Conv, a Gemm or a MatMul, to int8, for static or weight-only
 * quantization. It computes per-channel or per-tensor scales, rounds with GPTQ or to nearest, and applies bias
 * correction.
 */

import type { LinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import type { Target } from '../../backends/targets/targets.js';
import { KenosisError, required } from '../../common/errors.js';
import type { Affine } from '../../ir/graph/affine.js';
import { asLayer, biasOrZeros } from '../../ir/graph/layer.js';
import type { Node } from '../../ir/graph/node.js';
import type { Hessian } from '../observers/hessians.js';
import type { LayerWeights } from '../qdq/qdq-plan.js';
import { computeCorrectedBias, computePatchMeans } from './bias-correction.js';
import { roundWithGptq } from './gptq.js';
import { getWeightLimit } from './limits.js';
import { roundToNearest } from './round-to-nearest.js';
import { computeWeightScales } from './scales.js';
import { recoverTrainedWeights, restoreExactChannels } from './trained-weights.js';

/** The options and statistics for rounding one layer. */
export interface RoundingOptions {
  target: Target;
  /**
   * Whether an int8 layer gets one weight scale, and not per-channel scales. A weight-only layer is always per-channel.
   */
  perTensor: boolean;
  /** The quantization scale of the layer's input. It is absent for a weight-only layer, which computes in float. */
  inputScale?: number;
  /** The number of steps in the input's quantized range, if a trained quantizer limits it. */
  inputStepCount?: number;
  /** The first and second moments of the layer's input. Without them, neither GPTQ nor bias correction runs. */
  hessian?: Hessian;
  /** Whether to apply bias correction. */
  correctBias: boolean;
  /**
   * The per-channel scale and shift that cross-layer equalization applied to the layer's input after the Hessian was
   * collected.
   */
  inputTransform?: Affine;
  /** Whether to round with GPTQ, and not to nearest. */
  useGptq: boolean;
  /**
   * The same weight tensor, as it was quantized for another layer. Those quantized values are reused, so that the file
   * stores them once, unless their scales are too small for this layer.
   */
  sharedWith?: LayerWeights;
}

/**
 * Returns a node's quantized weights, their scales, and its float bias.
 *
 * @throws KenosisError If a weight is NaN or infinite.
 */
export async function roundWeights(
  node: Node,
  options: RoundingOptions,
  algebra: LinearAlgebra,
): Promise<LayerWeights> {
  const { target, inputScale, inputTransform, sharedWith } = options;
  const layer = asLayer(node);
  const weights = required(node.inputs[1]?.constant, 'weight').floats();
  // A node other than a Conv or a Gemm, such as a ConvTranspose, has no `layer`, and is treated as a single output
  // channel. The same goes for a Conv or a Gemm that `asLayer` rejects, such as one with a computed bias.
  const { outputChannels = 1, inputChannelsPerGroup = weights.length, kernelPositions = 1 } = layer ?? {};
  const shape = { outputChannels, inputChannelsPerGroup, kernelPositions };
  // `limit` names the set of values that the quantized weights may take, and 'none' is the full int8 range. Only a
  // layer that runs in an integer kernel gets a narrower set, to avoid overflow on x64 CPUs without VNNI.
  const limit = inputScale ? getWeightLimit(layer, target, options.inputStepCount) : 'none';
  // A Conv that only requantizes a trained tensor gets the scale 1, so that it rounds ties as the source does.
  const onlyRequantizes =
    node.isElementwiseOpAsConv && options.inputStepCount && weights.every((weight) => weight === 1);
  const trainedScales = onlyRequantizes ? Float32Array.of(1) : node.layer?.trainedScales;
  const bias = layer && biasOrZeros(layer);
  const getBiasOverInputScale = (output: number): number => Math.abs(bias?.[output] ?? 0) / (inputScale ?? Infinity);
  // These are the smallest scales at which the weights fit their limit, and the bias fits int32.
  const minScales = computeWeightScales(weights, shape, {
    limit,
    perTensor: options.perTensor && inputScale !== undefined && !trainedScales,
    getBiasOverInputScale,
  });
  if (!minScales.every(Number.isFinite)) {
    throw new KenosisError(
      'invalid-model',
      `Node "${node.displayName}" has NaN or infinite weights. Export the model from a sound checkpoint.`,
    );
  }

  const trained =
    trainedScales &&
    recoverTrainedWeights({ weights, scales: minScales, shape, limit }, { trainedScales, getBiasOverInputScale });
  // An int8 layer cannot reuse scales below its `minScales`, because its int32 bias could overflow.
  const canReuse =
    sharedWith && !trained && (!inputScale || minScales.every((scale, output) => scale <= sharedWith.scales[output]));
  const reused = canReuse ? sharedWith : undefined;
  const scales = trained?.scales ?? reused?.scales ?? minScales;
  const problem = { weights, scales, shape, limit };
  // A *patch* is the input that one output position reads. A Hessian that has summed no patches is useless, and so is any
  // for trained weights that are kept exactly.
  const isExact = trained && !trained.requantizedFor;
  const hessian = options.hessian?.patchCount && !isExact ? options.hessian : undefined;

  let quantized: Int8Array;
  if (reused) quantized = reused.quantized;
  else if (layer && hessian && options.useGptq)
    quantized = await roundWithGptq({ problem, convGroupCount: layer.groups, hessian, inputTransform }, algebra);
  else quantized = roundToNearest(problem);
  if (trained) restoreExactChannels(quantized, trained);

  const hasOneTrainedScale = trainedScales?.length === 1 && scales.every((scale) => scale === scales[0]);
  const rounded = {
    quantized,
    scales: hasOneTrainedScale && inputScale ? scales.slice(0, 1) : scales,
    requantizedFor: trained?.requantizedFor,
  };
  if (layer && hessian && options.correctBias) {
    const inputMeans = computePatchMeans(hessian, layer.kernelPositions, inputTransform);
    return { ...rounded, bias: computeCorrectedBias(problem, quantized, layer, inputMeans) };
  }
  return { ...rounded, bias: bias?.some((value) => value !== 0) ? Float64Array.from(bias) : undefined };
}
