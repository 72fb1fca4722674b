/**
 * Finds the weighted layers of any graph, FP32 or quantized: the Convs, MatMuls, embedding lookups and similar nodes that
 * read an activation and a weight. A *weight* is a value that depends on no input of the model.
 */

import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { findDequantizeProducer, readQuantizedType } from '../../ir/graph/qdq.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { parseBodies, replaceBodies } from '../../ir/onnx/bodies.js';
import { DATA_TYPES, isInt4Tensor } from '../../ir/onnx/tensors.js';
import { CONTRIB_WEIGHT_INPUTS, isLayer, isMatMulNBits } from '../../ir/operators.js';

/** A layer's weight, traced back to the tensor that the file stores. */
export interface Weight {
  /** The initializer or Constant that the weight is computed from. */
  stored: Tensor;
  /** The bits of each stored value, if they are integers. */
  bits?: number;
  /** Whether the weight is float16 when the layer reads it. */
  isFloat16: boolean;
  /** Whether a DequantizeLinear computes it. */
  isDequantized: boolean;
  /** Whether it is dequantized with one scale for each group of weights. */
  isGroupWise: boolean;
}

/** A node that reads a weight. */
export interface WeightedNode {
  node: Node;
  weight: Weight;
  /** Identifies the graph or subgraph that holds the node, also in another copy of the model. It is empty for the outermost graph. */
  scopeId: string;
  /** Whether the user excluded the node, or a control-flow node around it. */
  isExcluded: boolean;
}

/** Returns whether a layer is an embedding lookup. */
export const isLookup = ({ type }: Pick<Node, 'type'>): boolean => type === 'Gather';

function describeConstant(stored: Tensor): Weight {
  const bits = isInt4Tensor(stored) ? 4 : Number(/int(\d+)/.exec(stored.type ?? '')?.[1]) || undefined;
  return { stored, bits, isFloat16: stored.type === 'float16', isDequantized: false, isGroupWise: false };
}

/** Whether a node repeats each scale across its group, as is done where no group-wise DequantizeLinear can be used. */
function spreadsGroupScales(node: Node | undefined): boolean {
  if (node?.type === 'Cast') return spreadsGroupScales(node.input.producer);
  return node?.type === 'Gather' && node.number('axis', 0) === -1;
}

/** Whether the rows that an embedding lookup returns are then multiplied by group-wise scales. */
function isScaledByGroups({ output: { soleConsumer } }: Node): boolean {
  if (soleConsumer?.type === 'Cast') return isScaledByGroups(soleConsumer);
  return soleConsumer?.type === 'Mul' && spreadsGroupScales(soleConsumer.inputs[1]?.producer);
}

/** Describes a node's result, or returns undefined if it depends on an input. A weight is taken to come from the first operand. */
function describeConstantResult(node: Node, weights: ReadonlyMap<string, Weight>): Weight | undefined {
  const attribute = node.type === 'Constant' ? node.attributes.get('value') : undefined;
  if (attribute && 'tensor' in attribute) return describeConstant(attribute.tensor);
  const operands = node.operands.flatMap(({ name }) => weights.get(name) ?? []);
  if (!operands.length || operands.length < node.operands.length) return undefined;
  // A table that mixes bit widths is a Concat of its pieces, and counts as 4-bit.
  const { stored, bits } = (node.type === 'Concat' && operands.find((operand) => operand.bits === 4)) || operands[0];
  return {
    stored,
    // A BitShift separates the two 4-bit values of each byte.
    bits: node.type === 'BitShift' ? 4 : bits,
    isFloat16: node.type === 'Cast' ? node.number('to', 0) === DATA_TYPES.float16 : operands[0].isFloat16,
    isDequantized: node.type === 'DequantizeLinear',
    isGroupWise:
      spreadsGroupScales(node) || node.number('block_size', 0) > 0 || operands.some(({ isGroupWise }) => isGroupWise),
  };
}

/** Whether a Gather's constant is large enough to count as an embedding table, and is not a table of indices or flags. */
function isEmbeddingWeight(tensor: Tensor): boolean {
  const holdsWeights = isInt4Tensor(tensor) || /^(float|u?int8|uint16)/.test(tensor.type ?? '');
  return holdsWeights && tensor.dims.length === 2 && tensor.size >= LARGE_CONSTANT_ELEMENTS;
}

/** Returns a node's weight, or undefined if the node is not a layer. */
function findWeight(node: Node, weights: ReadonlyMap<string, Weight>): Weight | undefined {
  const findAmongInputs = (indices: readonly number[]): Weight | undefined =>
    indices.map((index) => weights.get(node.inputs[index]?.name ?? '')).find(Boolean);
  if (isLayer(node) || /^(MatMul|Conv)Integer$/.test(node.type)) return findAmongInputs([1, 0]);
  if (/^QLinear(MatMul|Conv)$|^QGemm$/.test(node.type)) return findAmongInputs([3]);
  if (isLookup(node) && node.isStandardDomain && !node.number('axis', 0)) {
    const table = findAmongInputs([0]);
    if (!table || !(node.layer || isEmbeddingWeight(table.stored))) return undefined;
    return { ...table, isGroupWise: table.isGroupWise || (table.bits !== undefined && isScaledByGroups(node)) };
  }
  if (isMatMulNBits(node)) {
    const packed = findAmongInputs([1]);
    return packed && { ...packed, bits: node.number('bits', 4), isGroupWise: true };
  }
  return node.domain === 'com.microsoft' ? findAmongInputs(CONTRIB_WEIGHT_INPUTS.get(node.type) ?? []) : undefined;
}

/** Returns how a layer's input is quantized as a whole: at run time, or with calibrated ranges in 8 or 16 bits. */
export function readActivationQuantization({
  node,
  weight,
}: WeightedNode): 'dynamic' | 'static-8' | 'static-16' | undefined {
  if (node.type.endsWith('Integer')) return 'dynamic';
  if (/^Q(Linear|Gemm)/.test(node.type)) return 'static-8';
  const dequantizers = node.inputs.slice(0, 2).flatMap((input) => findDequantizeProducer(input) ?? []);
  if (!weight.isDequantized || dequantizers.length < 2) return undefined;
  return dequantizers.some((dequantizer) => readQuantizedType(dequantizer) === 'uint16') ? 'static-16' : 'static-8';
}

/** The surroundings of a graph or subgraph. */
type Scope = Pick<WeightedNode, 'scopeId' | 'isExcluded'> & { outerWeights: ReadonlyMap<string, Weight> };

/** Visits the layers of one scope and its subgraphs, and returns whether any node's tag changed. */
function visitScope(graph: Graph, scope: Scope, visit: (layer: WeightedNode) => void): boolean {
  const weights = new Map(scope.outerWeights);
  for (const { name, constant, defaultTensor } of graph.values()) {
    const stored = constant ?? defaultTensor;
    if (stored) weights.set(name, describeConstant(stored));
  }
  let hasChanged = false;
  for (const node of graph.nodes()) {
    const isExcluded = scope.isExcluded || node.excluded;
    const bodies = parseBodies(graph, node);
    const changedBodies = bodies.filter((body, index) =>
      visitScope(body, { scopeId: `${scope.scopeId}/${node.id}:${index}`, isExcluded, outerWeights: weights }, visit),
    );
    if (changedBodies.length) {
      replaceBodies(graph, node, bodies);
      hasChanged = true;
    }

    const constantResult = node.mayHaveSubgraphs ? undefined : describeConstantResult(node, weights);
    if (constantResult) {
      for (const { name } of node.results) weights.set(name, constantResult);
      continue;
    }
    const weight = findWeight(node, weights);
    if (!weight) continue;
    const tagBefore = node.layer;
    visit({ node, weight, scopeId: scope.scopeId, isExcluded });
    hasChanged ||= node.layer !== tagBefore;
  }
  return hasChanged;
}

/** Calls `visit` on each layer of a graph and its subgraphs, in execution order. It may set the node's `layer` tag. */
export function visitWeightedNodes(graph: Graph, visit: (layer: WeightedNode) => void): void {
  visitScope(graph, { scopeId: '', isExcluded: false, outerWeights: new Map() }, visit);
}

/** Lists the layers of a graph and its subgraphs, in execution order. The nodes of subgraphs are copies. */
export function listWeightedNodes(graph: Graph): WeightedNode[] {
  const layers: WeightedNode[] = [];
  visitWeightedNodes(graph, (layer) => layers.push(layer));
  return layers;
}
