/**
 * Detects int8 weights that can overflow on x64 CPUs without VNNI.
 *
 * There, ONNX Runtime multiplies uint8 activations by int8 weights with VPMADDUBSW. That instruction adds the products of each
 * two adjacent inputs (2k and 2k + 1) in an int16, which saturates silently. Activations reach 255, so a pair is safe if its two
 * weights sum to at most `MAX_ADJACENT_WEIGHT_SUM` in magnitude.
 */

import { MAX_ADJACENT_WEIGHT_SUM } from '../../backends/targets/targets.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { findDequantizeProducer, readQdqScales, readQuantizedType } from '../../ir/graph/qdq.js';
import { product, type Tensor } from '../../ir/graph/tensor.js';

/** The index of the weight input, for each operator that takes integer weights directly, without a DequantizeLinear. */
const WEIGHT_INPUT_INDEX: ReadonlyMap<string, number> = new Map([
  // Inputs: activation, its scale, its zero point, weights, ...
  ['QLinearConv', 3],
  ['QLinearMatMul', 3],
  ['QGemm', 3],
  // Inputs: activation, weights, ...
  ['ConvInteger', 1],
  ['MatMulInteger', 1],
  ['MatMulIntegerToFloat', 1],
  ['DynamicQuantizeMatMul', 1],
]);

const INT8_MIN = -128;
const INT8_MAX = 127;

interface Int8Weights {
  dims: readonly number[];
  /** The quantized values, in row-major order. */
  values: Float32Array;
}

/** Returns the weight input of an integer operator, or undefined for any other node. */
function findIntegerWeightInput(node: Node): Value | undefined {
  const index = WEIGHT_INPUT_INDEX.get(node.type);
  return index === undefined ? undefined : node.inputs[index];
}

/** Quantizes float weights to int8 with the per-tensor or per-channel scales of a DequantizeLinear, and a zero point of 0. */
function quantizeWeights(weights: Tensor, dequantize: Node): Int8Weights {
  const scales = readQdqScales(dequantize) ?? [1];
  const channelAxis = dequantize.number('axis', 1);
  const channelStride = product(weights.dims.slice(channelAxis + 1));
  const values = weights.floats().map((weight, index) => {
    const scale = scales[Math.floor(index / channelStride) % scales.length];
    return Math.max(INT8_MIN, Math.min(INT8_MAX, Math.round(weight / scale)));
  });
  return { dims: weights.dims, values };
}

/** Returns a layer's weights as its int8 kernel sees them, or undefined if they are not int8. */
function readInt8Weights(node: Node): Int8Weights | undefined {
  const dequantize = findDequantizeProducer(node.inputs[1]);
  const quantized = dequantize?.input ?? findIntegerWeightInput(node);
  if (quantized?.constant?.type === 'int8')
    return { dims: quantized.constant.dims, values: quantized.constant.floats() };

  // Some exporters store float weights behind a Q/DQ pair, and the runtime quantizes them when it loads the model.
  const floatWeights = quantized?.producer?.type === 'QuantizeLinear' ? quantized.producer.input.constant : undefined;
  if (!dequantize || !floatWeights || readQuantizedType(dequantize) !== 'int8') return undefined;
  return quantizeWeights(floatWeights, dequantize);
}

/**
 * Returns whether any two adjacent weights of one dot product can overflow. `weightAt` lists the dot product's `length`
 * weights in the kernel's order.
 */
function hasOverflowingPair(length: number, weightAt: (position: number) => number): boolean {
  for (let position = 0; position + 1 < length; position += 2) {
    if (Math.abs(weightAt(position) + weightAt(position + 1)) > MAX_ADJACENT_WEIGHT_SUM) return true;
  }
  return false;
}

/** Checks Conv weights of shape [output channels, input channels per group, ...kernel size]. */
function canConvSaturate({ dims, values }: Int8Weights, groupCount: number): boolean {
  const [outputChannels, inputChannels, ...kernelDims] = dims;
  // Depthwise kernels widen their operands before multiplying, so they cannot saturate.
  const isDepthwise = inputChannels === 1 && outputChannels === groupCount && groupCount > 1;
  if (isDepthwise) return false;

  const kernelSize = product(kernelDims);
  const filterSize = inputChannels * kernelSize;
  for (let filter = 0; filter < outputChannels; filter++) {
    // The runtime reorders each filter to channels-last, so the input channel varies fastest.
    const weightAt = (position: number): number => {
      const channel = position % inputChannels;
      const kernelOffset = Math.floor(position / inputChannels);
      return values[filter * filterSize + channel * kernelSize + kernelOffset];
    };
    if (hasOverflowingPair(filterSize, weightAt)) return true;
  }
  return false;
}

/**
 * Checks MatMul or Gemm weights of shape [...batch, input channels, output channels], or [output channels, input
 * channels] if transposed.
 */
function canMatMulSaturate({ dims, values }: Int8Weights, isTransposed: boolean): boolean {
  const inputAxis = isTransposed ? 1 : dims.length - 2;
  const inputChannels = dims[inputAxis];
  const outerSize = product(dims.slice(0, inputAxis));
  const innerSize = product(dims.slice(inputAxis + 1));
  // Each combination of the other axes is one dot product along the input axis.
  for (let outer = 0; outer < outerSize; outer++) {
    for (let inner = 0; inner < innerSize; inner++) {
      const weightAt = (input: number): number => values[(outer * inputChannels + input) * innerSize + inner];
      if (hasOverflowingPair(inputChannels, weightAt)) return true;
    }
  }
  return false;
}

/**
 * Returns whether some input makes this Conv, Gemm or MatMul, or its integer form such as QLinearConv, saturate on an
 * x64 CPU without VNNI.
 */
export function canSaturate(node: Node): boolean {
  const weights = readInt8Weights(node);
  if (!weights || weights.dims.length < 2) return false;
  return node.type.includes('Conv')
    ? canConvSaturate(weights, node.number('group', 1))
    : canMatMulSaturate(weights, node.number('transB', 0) !== 0);
}
