/** Summarizes how a written model stores its weights, and which version of ONNX Runtime that needs. */

import {
  describeNewerRuntimeBenefits,
  findNewerRuntimeRequirement,
  parseMinorVersion,
  type RuntimeFeature,
} from '../../backends/targets/runtime-versions.js';
import type { Settings } from '../../backends/targets/settings.js';
import type { StoredWeights } from '../../common/api/measures.js';
import type { QuantizeResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import { listAllNodes } from '../../evaluation/kernels/kernels.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { needsFloatWeights } from '../../ir/graph/precision.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { isInt4Tensor } from '../../ir/onnx/tensors.js';
import { countWeightBytes } from '../../ir/onnx/write.js';
import { isLayer, isMatMulNBits, WEIGHTED_OPS } from '../../ir/operators.js';
import { ATTENTION_OPSET } from '../../passes/lower/transformers/attention-patterns.js';
import { listWeightedNodes } from '../../quantization/plan/weighted-nodes.js';
import { findStoredConstant, listLayerBits } from '../../quantization/schemes/matmul/layer-bits.js';

/** The least fraction of a model's values that a float constant must hold to be reported. Biases and scales stay below it. */
const MIN_REPORTED_FRACTION = 0.002;

/** Explains to the user why a large constant was not quantized. `consumer` is the first node that reads it. */
function explainUnquantized(consumer: Node | undefined, value: Value): string {
  // The value is a graph input with a default.
  if (value.defaultTensor) return 'a caller may feed it';
  if (!consumer) return 'it is an output';
  if (consumer.excluded) return 'excluded';
  // The node holds a subgraph, as an If or a Loop does.
  if (consumer.mayHaveSubgraphs) return `it is read inside ${consumer.type}`;
  // The quantizer decided that this layer must keep float weights.
  if (needsFloatWeights(consumer) && WEIGHTED_OPS.has(consumer.type)) return 'int8 would change the predictions';
  return isLayer(consumer)
    ? `this form of ${consumer.type} has no int8 weights`
    : `it is an operand of ${consumer.type}, not a layer's weight`;
}

/** Whether a tensor is a float matrix that is large enough to report, in a model of `totalValues` constant values. */
function isLargeFloatMatrix({ type, size, dims }: Tensor, totalValues: number): boolean {
  const isLarge = size >= Math.max(LARGE_CONSTANT_ELEMENTS, MIN_REPORTED_FRACTION * totalValues);
  return Boolean(type?.startsWith('float')) && isLarge && dims.filter((length) => length > 1).length > 1;
}

/** Returns the name of a tensor's element type. A packed 4-bit tensor has no `type`, and is called `int4`. */
export const getElementTypeName = (tensor: Tensor): string => tensor.type ?? (isInt4Tensor(tensor) ? 'int4' : 'other');

/** Returns the type under which a tensor is counted. uint8 counts as int8, except for scalars, which are zero points. */
function getCountedType(tensor: Tensor): string {
  return tensor.type === 'uint8' && tensor.dims.length ? 'int8' : getElementTypeName(tensor);
}

/** Returns the first node that reads a constant, looking through a Cast. */
function findConsumer(value: Value): Node | undefined {
  const [first] = value.consumers;
  const [consumer] = first?.type === 'Cast' ? first.output.consumers : value.consumers;
  return consumer;
}

/** Counts the graphs' constant values by element type, and lists the large constants that are still float, largest first. */
export function countStoredWeights(...graphs: Graph[]): StoredWeights {
  const constants = graphs
    .flatMap((graph) => graph.values())
    .flatMap((value) => {
      const tensor = value.constant ?? value.defaultTensor;
      return tensor ? [{ value, tensor }] : [];
    });
  // These uint8 tensors hold two 4-bit values in each element.
  const packed = new Set(
    graphs
      .flatMap(listWeightedNodes)
      .flatMap(({ weight: { bits, stored } }) => (bits === 4 && stored.type === 'uint8' ? stored : [])),
  );
  const counts = constants.map(({ tensor }) =>
    packed.has(tensor) ? { type: 'int4', size: 2 * tensor.size } : { type: getCountedType(tensor), size: tensor.size },
  );
  const countValues = (type: string): number => sum(counts.map((count) => (count.type === type ? count.size : 0)));
  const [int4, int8, float16, float32] = ['int4', 'int8', 'float16', 'float32'].map(countValues);
  const total = sum(counts.map(({ size }) => size));
  const other = total - int4 - int8 - float16 - float32;
  const largeFloats = constants
    .filter(({ tensor }) => isLargeFloatMatrix(tensor, total))
    .map(({ value, tensor }) => {
      const consumer = findConsumer(value);
      const name = consumer?.displayName ?? value.name;
      return { name, type: String(tensor.type), bytes: tensor.byteLength, reason: explainUnquantized(consumer, value) };
    })
    .sort((a, b) => b.bytes - a.bytes);
  return { int4, int8, float16, float32, other, largeFloats };
}

/** Lists the features of a node that only newer versions of ONNX Runtime support. */
function listRuntimeFeatures(node: Node, { opset }: Graph): RuntimeFeature[] {
  const isInt4 = (tensor: Tensor | undefined): boolean => tensor !== undefined && isInt4Tensor(tensor);
  // `afterFusion` is the opset to which a graph is raised when its attention is fused into one node.
  if (node.typeUnlessExcluded === 'Attention' && opset >= ATTENTION_OPSET.afterFusion) return ['fused attention'];
  if (isMatMulNBits(node))
    return [node.number('bits', 4) === 8 ? 'MatMulNBits with 8 bits' : 'group-wise 4-bit weights'];
  if (node.type === 'Cast') return isInt4(node.input.constant) ? ['a Cast from 4 bits'] : [];
  if (node.type !== 'DequantizeLinear' || !node.number('block_size', 0)) return [];
  return [isInt4(findStoredConstant(node.input)) ? 'group-wise 4-bit weights' : 'group-wise 8-bit weights'];
}

/**
 * Returns the fields of a result that tell how the weights are stored, and in `needs` the oldest ONNX Runtime that
 * suits them.
 *
 * @param source The FP32 graph. A runtime version is reported only if the quantized model needs a newer version than
 * the FP32 graph does.
 * @throws KenosisError `invalid-option` if the model needs a newer runtime than `minRuntime`, which is 21 for version
 * 1.21.
 */
export function summarizeWeightStorage(
  graphs: readonly Graph[],
  source: Graph,
  { minRuntime = Infinity }: Pick<Settings, 'minRuntime'> = {},
): Pick<QuantizeResult, 'weights' | 'meanBits' | 'needs'> {
  const weights = countStoredWeights(...graphs);
  const groupWiseOrDynamicLayers = listLayerBits(...graphs);
  const features = graphs.flatMap((graph) => listAllNodes(graph).flatMap((node) => listRuntimeFeatures(node, graph)));
  const highestOpsetGraph = graphs.reduce((a, b) => (a.opset > b.opset ? a : b));
  const needs = findNewerRuntimeRequirement(highestOpsetGraph, source, features);
  if (needs && parseMinorVersion(needs.runtime) > minRuntime) {
    const problem = `The result would need ONNX Runtime ${needs.runtime}, for ${needs.because}`;
    throw new KenosisError('invalid-option', `${problem}. Raise --min-runtime.`);
  }
  // `later` tells the user what a higher --min-runtime would improve in a 4-bit model.
  const forgoneBenefits = weights.int4 ? describeNewerRuntimeBenefits(minRuntime) : [];
  if (needs && forgoneBenefits.length) needs.later = forgoneBenefits;
  if (!groupWiseOrDynamicLayers.length) return { weights, needs };
  // The mean bits per quantized weight, including the bytes of the scales and all other constants.
  const meanBits = (8 * sum(graphs.map(countWeightBytes))) / (weights.int4 + weights.int8);
  // These schemes add large float constants themselves, for their scales and outlier channels, so only layers are listed.
  const floatLayers = graphs.flatMap(listAllNodes).filter(({ layer }) => layer && layer.weightStorage !== 'custom');
  const floatLayerNames = new Set(floatLayers.map(({ displayName }) => displayName));
  const largeFloats = weights.largeFloats.filter(({ name }) => floatLayerNames.has(name));
  return { weights: { ...weights, largeFloats }, meanBits, needs };
}
