/**
 * Selects the nodes that can safely compute in fp16. A node qualifies if its operator is on the allow list, it works on
 * the network's features (and not on masks, positions or shapes), and its tensors fit fp16's range. A qualifying node
 * still stays in fp32 if it needs fp32's precision, or if the Casts around it would cost more than fp16 saves. A
 * *layer* is a weighted operator, such as a Conv or a MatMul.
 */

import { sum } from '../../../common/math.js';
import { allNumbers, observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../../ir/graph/shared-weights.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import {
  consumersExceptShapeOps,
  isLayerOrMatMulNBits,
  isMatMulNBits,
  isRandom,
  WEIGHTED_OPS,
} from '../../../ir/operators.js';
import { findLayersBeforeLogOrRoot } from '../../qdq/precision-critical-layers.js';
import { computeAbsMax } from '../../rounding/scales.js';
import { FP16_DEFAULTS } from './defaults.js';
import { findMaskingNodes } from './masking-nodes.js';

/**
 * The operators whose fp16 kernels add little error to that of their operands. A normalization's kernel accumulates in
 * fp32.
 */
const FP16_SAFE_OPS = new Set([
  ...['Conv', 'ConvTranspose', 'Gemm', 'MatMul', 'Einsum'],
  ...['Add', 'Sub', 'Mul', 'Div', 'Pow', 'Neg', 'Abs', 'Min', 'Max', 'Where', 'Clip'],
  ...['Relu', 'LeakyRelu', 'PRelu', 'Sigmoid', 'HardSigmoid', 'HardSwish', 'Tanh', 'Erf', 'Gelu', 'Softmax'],
  ...['LayerNormalization', 'BatchNormalization', 'InstanceNormalization'],
  ...['Reshape', 'Flatten', 'Transpose', 'Squeeze', 'Unsqueeze', 'Identity'],
  ...['Concat', 'Split', 'Slice', 'Gather', 'Expand', 'Tile', 'Pad', 'DepthToSpace', 'Resize'],
  ...['MaxPool', 'AveragePool', 'GlobalMaxPool', 'GlobalAveragePool'],
  ...['ReduceMax', 'ReduceMin', 'ReduceMean', 'ReduceSum'],
]);
/** The operators whose result depends on the small values or the last digits of an operand. */
const PRECISION_SENSITIVE_OPS = /^(Sqrt|Reciprocal|Log|Sin|Cos|Floor|Ceil|Round|Mod)$/;
/** The operators that may add up their terms in an fp16 accumulator. */
const SUMMING_OPS = /^(GlobalAveragePool|AveragePool|ReduceMean|ReduceSum)$/;
/** The smallest normal fp16 number. Smaller values lose significant digits. */
const FP16_MIN_NORMAL = 2 ** -14;
const FP16_BYTES = 2;
const FP32_BYTES = 4;

/** Finds the constants, and the values that the runtime folds into constants when it loads the model. */
export function findLoadTimeValues(graph: Graph): Set<Value> {
  const loadTimeValues = new Set(graph.values().filter(({ constant }) => constant));
  for (const node of graph.nodes()) {
    const isFoldable = !isRandom(node) && node.operands.every((operand) => loadTimeValues.has(operand));
    if (isFoldable) for (const result of node.results) loadTimeValues.add(result);
  }
  return loadTimeValues;
}

/** Returns the constant behind a value, looking through any Transpose and Identity nodes. */
export function findStoredConstant({ constant, producer }: Value): Tensor | undefined {
  return producer && ['Transpose', 'Identity'].includes(producer.typeUnlessExcluded)
    ? findStoredConstant(producer.input)
    : constant;
}

/** Lists the float32 inputs that become fp16 if the node is converted. A Resize's scales always stay float32. */
export function listFloatOperands(node: Node): Value[] {
  return (node.typeUnlessExcluded === 'Resize' ? [node.input] : node.operands).filter(({ type }) => type === 'float32');
}

/**
 * Finds the float nodes that work on features, which are the values that derive from a float input or from a weight.
 * That leaves out the arithmetic on masks, positions and shapes, which must stay exact.
 */
function findFeatureNodes(graph: Graph, loadTimeValues: ReadonlySet<Value>): Node[] {
  const features = new Set(graph.inputs);
  const isWeight = (value: Value): boolean =>
    loadTimeValues.has(value) && observedElementCount(value) >= LARGE_CONSTANT_ELEMENTS;
  const featureNodes: Node[] = [];
  for (const node of graph.nodes()) {
    if (!node.results.length || loadTimeValues.has(node.output)) continue;
    const operands = listFloatOperands(node);
    const readsWeight =
      (WEIGHTED_OPS.has(node.typeUnlessExcluded) || node.typeUnlessExcluded === 'Gather') && operands.some(isWeight);
    if (!readsWeight && !operands.some((operand) => features.has(operand))) continue;
    for (const result of node.results) features.add(result);
    if (node.output.type === 'float32') featureNodes.push(node);
  }
  return featureNodes;
}

/** Finds the nodes that need fp32's precision, whatever the range of their values. */
function findPrecisionSensitiveNodes(graph: Graph): Set<Node> {
  const sensitiveNodes = new Set<Node>();
  // The walk upstream stops at a weighted layer, since those are where fp16 saves the most.
  const markUpstream = (node: Node | undefined, depth: number): void => {
    if (!node || isLayerOrMatMulNBits(node) || depth < 0) return;
    sensitiveNodes.add(node);
    for (const { producer } of listFloatOperands(node)) markUpstream(producer, depth - 1);
  };
  for (const node of graph.nodes()) {
    if (PRECISION_SENSITIVE_OPS.test(node.typeUnlessExcluded))
      markUpstream(node, FP16_DEFAULTS.fp32DepthBeforeSensitiveOps);
    // A computed divisor may be near zero.
    if (node.typeUnlessExcluded === 'Div' && !node.inputs[1]?.constant) markUpstream(node, 0);
  }
  // The values near zero must stay accurate in a layer before a logarithm or a square root, such as a mel filter bank.
  return new Set([...sensitiveNodes, ...findLayersBeforeLogOrRoot(graph), ...findMaskingNodes(graph)]);
}

/**
 * Removes from `fp16Nodes` each node whose Casts write at least as many bytes as fp16 saves. Layers and Gathers always
 * stay.
 */
function dropNodesNotWorthCasting(fp16Nodes: Set<Node>, loadTimeValues: ReadonlySet<Value>): void {
  const countBytesWritten = (value: Value): number => {
    if (loadTimeValues.has(value)) return 0;
    const isFp16 = value.producer !== undefined && fp16Nodes.has(value.producer);
    // A value that is visible outside the graph, such as a graph output, must keep its fp32 type.
    const needsCast =
      (isFp16 && value.isVisibleOutsideGraph) ||
      consumersExceptShapeOps(value).some((consumer) => fp16Nodes.has(consumer) !== isFp16);
    // The tensor is then written once in each type.
    if (needsCast) return observedElementCount(value) * (FP16_BYTES + FP32_BYTES);
    return observedElementCount(value) * (isFp16 ? FP16_BYTES : FP32_BYTES);
  };
  // Dropping a node can make its neighbour not worth casting either, so the graph is swept forward and then backward.
  const sweepOrder = [...fp16Nodes, ...[...fp16Nodes].reverse()].filter(
    (node) => !isLayerOrMatMulNBits(node) && node.typeUnlessExcluded !== 'Gather',
  );
  for (const node of sweepOrder) {
    if (!fp16Nodes.has(node)) continue;
    const tensors = [...listFloatOperands(node), ...node.results];
    const bytesInFp16 = sum(tensors.map(countBytesWritten));
    fp16Nodes.delete(node);
    const bytesInFp32 = sum(tensors.map(countBytesWritten));
    if (bytesInFp32 > bytesInFp16) fp16Nodes.add(node);
  }
}

/**
 * Returns the nodes that should compute in fp16.
 *
 * @param maxMagnitudes The largest absolute value that was observed in each tensor, by name.
 * @param options `isSynthetic` says that `maxMagnitudes` come from one synthetic sample. `hasBranches` says that the
 * graph holds the inlined branches of If nodes, which will be restored later.
 */
export function selectFp16Nodes(
  graph: Graph,
  maxMagnitudes: ReadonlyMap<string, number>,
  { isSynthetic, hasBranches }: { isSynthetic: boolean; hasBranches: boolean },
): Set<Node> {
  const { maxMagnitude, maxMagnitudeOnSyntheticSample, minActivationMagnitude, maxSumTerms } = FP16_DEFAULTS;
  const loadTimeValues = findLoadTimeValues(graph);
  const sensitiveNodes = findPrecisionSensitiveNodes(graph);
  const maxActivationMagnitude = isSynthetic ? maxMagnitudeOnSyntheticSample : maxMagnitude;

  const fitsFp16Range = (value: Value): boolean => {
    const constant = findStoredConstant(value);
    const magnitude = constant
      ? computeAbsMax(constant.floats(), 0, constant.size)
      : (maxMagnitudes.get(value.name) ?? 0);
    const underflows = magnitude > 0 && magnitude < (constant ? FP16_MIN_NORMAL : minActivationMagnitude);
    return magnitude <= (constant ? maxMagnitude : maxActivationMagnitude) && !underflows;
  };
  const accumulatesSafely = ({ typeUnlessExcluded: op, input, output }: Node): boolean => {
    const termCount = SUMMING_OPS.test(op) ? observedElementCount(input) / observedElementCount(output) : 1;
    // With a dynamic dimension other than the batch, the sum could be longer than it was on the samples.
    const isUnbounded = termCount > 1 && !allNumbers(input.dims?.slice(1));
    const largestSum = termCount * (maxMagnitudes.get(input.name) ?? 0);
    return !isUnbounded && termCount <= maxSumTerms && largestSum <= maxActivationMagnitude;
  };
  // On the CPU, where Node.js clients run the model, ONNX Runtime 1.30 to 1.32 return zeros for a group-wise fp16
  // MatMul in a branch.
  const triggersRuntimeBug = (node: Node): boolean =>
    hasBranches && (isMatMulNBits(node) || Boolean(node.inputs[1]?.producer?.number('block_size', 0)));

  const eligibleNodes = findFeatureNodes(graph, loadTimeValues).filter(
    (node) =>
      (FP16_SAFE_OPS.has(node.typeUnlessExcluded) || (isMatMulNBits(node) && !node.excluded)) &&
      node.layer?.weightStorage !== 'fp32' &&
      !sensitiveNodes.has(node) &&
      !triggersRuntimeBug(node) &&
      [...listFloatOperands(node), ...node.results].every(fitsFp16Range) &&
      accumulatesSafely(node),
  );
  const fp16Nodes = new Set(eligibleNodes);
  dropNodesNotWorthCasting(fp16Nodes, loadTimeValues);
  return fp16Nodes;
}
