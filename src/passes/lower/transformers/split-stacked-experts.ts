/**
 * Splits the batched MatMul of a mixture-of-experts layer into one MatMul per expert.
 *
 * Such a layer stacks its experts in one constant of shape [experts, K, N], but dynamic and group-wise quantization,
 * like ONNX Runtime's MatMulNBits, need a two-axis matrix. The input's *expert axis* is its third from last, which the
 * batched MatMul broadcasts against the stack's first.
 */

import { required } from '../../../common/errors.js';
import { staticAxisSize } from '../../../ir/graph/dims.js';
import { type Graph, MAX_SPLIT_OUTPUTS } from '../../../ir/graph/graph.js';
import { createLazyTensor } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../../ir/graph/shared-weights.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { MIN_KERNEL_GROUP_SIZE } from '../../patterns/weight-matrices.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';

const EXPERT_AXIS = -3;

/** A constant that holds one matrix per expert, with the orientation in which a MatMul reads it. */
interface ExpertStack {
  value: Value;
  tensor: Tensor;
  /** True if the storage order is [experts, N, K], and false if it is [experts, K, N]. */
  isOutputMajor: boolean;
}

const swapsMatrixAxes = (node: Node): boolean =>
  node.typeUnlessExcluded === 'Transpose' && String(node.ints('perm')) === '0,2,1';

/** Returns whether a node passes a stack on with each expert in its place. */
const forwardsStack = (node: Node): boolean => node.typeUnlessExcluded === 'Identity' || swapsMatrixAxes(node);

/** Traces a value back to a three-axis float32 constant. `isOutputMajor` is the orientation in which `value` is read. */
function traceToStack(value: Value | undefined, isOutputMajor: boolean): ExpertStack | undefined {
  const producer = value?.producer;
  if (producer && forwardsStack(producer))
    return traceToStack(producer.input, swapsMatrixAxes(producer) ? !isOutputMajor : isOutputMajor);
  const tensor = value?.constant;
  return value && tensor?.type === 'float32' && tensor.dims.length === 3 ? { value, tensor, isOutputMajor } : undefined;
}

/** Returns [K, N], the shape of one expert's matrix as the MatMul reads it. */
const getMatrixDims = ({ tensor, isOutputMajor }: ExpertStack): number[] =>
  isOutputMajor ? tensor.dims.slice(1).reverse() : tensor.dims.slice(1);

/** Returns the stack of a MatMul that can be split. The input's rank must be known, since it sets the output's. */
function matchStackedExperts(node: Node): ExpertStack | undefined {
  if (node.typeUnlessExcluded !== 'MatMul' || !node.input.dims?.length) return undefined;
  const stack = traceToStack(node.inputs[1], false);
  if (!stack?.tensor.size) return undefined;
  const [inputChannels, outputChannels] = getMatrixDims(stack);
  const isQuantizable =
    inputChannels >= MIN_KERNEL_GROUP_SIZE && inputChannels * outputChannels >= LARGE_CONSTANT_ELEMENTS;
  return isQuantizable ? stack : undefined;
}

/** Returns whether a node is a MatMul by a stack of experts, each of which `findWeightMatrix` accepts once it is split. */
export function canSplitStackedExperts(node: Node): boolean {
  return matchStackedExperts(node) !== undefined;
}

/** Returns whether a value is read only as the weight of MatMuls that can be split, so that splitting them frees it. */
export function isReadOnlyAsExperts(value: Value): boolean {
  const readsAsExperts = (node: Node): boolean =>
    forwardsStack(node) ? isReadOnlyAsExperts(node.output) : node.inputs[0] !== value && canSplitStackedExperts(node);
  return !value.isVisibleOutsideGraph && [...value.consumers].every(readsAsExperts);
}

/** The values of the stack that was read last. It has at most one entry, which is freed with its model. */
let lastReadStack = new WeakMap<Tensor, Float32Array>();

/**
 * Returns a stack's values. A tensor can only be loaded whole, so without the cache, reading the experts one after
 * another would load an external stack once per expert.
 */
function readStack(tensor: Tensor): Float32Array {
  const values = lastReadStack.get(tensor) ?? tensor.floats();
  lastReadStack = new WeakMap([[tensor, values]]);
  return values;
}

/** Creates the [K, N] matrix of one expert. */
function createExpertMatrix(stack: ExpertStack, expert: number): Tensor {
  const { tensor, isOutputMajor } = stack;
  const [rowCount, columnCount] = getMatrixDims(stack);
  const size = rowCount * columnCount;
  return createLazyTensor([rowCount, columnCount], () => {
    const stored = readStack(tensor).subarray(expert * size, (expert + 1) * size);
    // A view would keep the whole stack in memory, and send all of it to a worker thread.
    if (!isOutputMajor) return stored.slice();
    const matrix = new Float32Array(size);
    for (let row = 0; row < rowCount; row++) {
      for (let column = 0; column < columnCount; column++)
        matrix[row * columnCount + column] = stored[column * rowCount + row];
    }
    return matrix;
  });
}

const inputMajorMatrices = new WeakMap<object, Tensor[]>();
const outputMajorMatrices = new WeakMap<object, Tensor[]>();

/** Returns the experts' matrices. They are the same objects for every reader of a stack, in any copy of the graph. */
function getExpertMatrices(stack: ExpertStack): Tensor[] {
  const { tensor, isOutputMajor } = stack;
  const cache = isOutputMajor ? outputMajorMatrices : inputMajorMatrices;
  // A subgraph's constants become new Tensors each time that it is parsed, but keep their `origin`.
  const key = tensor.origin ?? tensor;
  const matrices =
    cache.get(key) ?? Array.from({ length: tensor.dims[0] }, (_, expert) => createExpertMatrix(stack, expert));
  cache.set(key, matrices);
  return matrices;
}

/** Returns a constant for each expert, and reuses those that the graph has from another reader of the stack. */
function addExpertConstants(graph: Graph, stack: ExpertStack): Value[] {
  const valuesByTensor = new Map(graph.values().map((value) => [value.constant, value]));
  return getExpertMatrices(stack).map(
    (matrix, expert) => valuesByTensor.get(matrix) ?? graph.constant(matrix, `${stack.value.name}_expert_${expert}`),
  );
}

/**
 * Multiplies `x` by each weight, and concatenates the products along the expert axis.
 *
 * Many experts get a tree of Splits and Concats. Wider nodes would exceed WebGPU's buffer limit, and with Slices the
 * backward pass of the sensitivity analysis would build a gradient of the whole input for every expert.
 *
 * @param isInputShared Whether all experts read the whole of `x`. Otherwise its expert axis has one entry per weight.
 */
function addExpertProducts(graph: Graph, original: Node, x: Value, weights: Value[], isInputShared: boolean): Value {
  if (weights.length === 1) {
    const matMul = graph.addNode('MatMul', [x, weights[0]], {}, `${original.id}_expert`);
    inheritNameAndPrecision(matMul, original);
    matMul.name = matMul.id;
    return matMul.output;
  }
  const groupSize = Math.ceil(weights.length / MAX_SPLIT_OUTPUTS);
  const groups = Array.from({ length: Math.ceil(weights.length / groupSize) }, (_, index) =>
    weights.slice(index * groupSize, (index + 1) * groupSize),
  );
  const groupSizes = groups.map(({ length }) => length);
  const inputs = isInputShared ? groups.map(() => x) : graph.split(x, groupSizes, EXPERT_AXIS);
  const products = groups.map((group, index) =>
    addExpertProducts(graph, original, inputs[index], group, isInputShared),
  );
  return graph.op('Concat', products, { axis: EXPERT_AXIS });
}

/**
 * Replaces a MatMul by a stack of experts with one MatMul per expert. The node's output keeps its name and shape, and
 * the new values have no shapes until shape inference runs again.
 *
 * @throws Unless `canSplitStackedExperts(node)` holds.
 */
function splitExperts(graph: Graph, node: Node): void {
  const stack = required(matchStackedExperts(node), `stack of experts in "${node.displayName}"`);
  const weights = addExpertConstants(graph, stack);
  const rank = node.input.dims?.length ?? 0;
  const expertAxisSize = rank < 3 ? 1 : staticAxisSize(node.input, EXPERT_AXIS);
  const isInputShared = expertAxisSize === 1 || weights.length === 1;

  let x = node.input;
  if (rank < 3) x = graph.op('Unsqueeze', [x, graph.ints(rank === 1 ? [0, 1] : [0])]);
  // An expert axis of unknown size may turn out to be 1, which the MatMul would broadcast.
  if (!isInputShared && expertAxisSize === undefined) x = graph.op('Expand', [x, graph.ints([weights.length, 1, 1])]);
  const products = addExpertProducts(graph, node, x, weights, isInputShared);
  // The product of a vector has no row axis.
  graph.replace(node.output, rank === 1 ? graph.op('Squeeze', [products, graph.ints([1])]) : products);
}

/** Splits each MatMul by a stack of experts, unless another reader needs the stack, which would then be stored twice. */
export const splitStackedExperts: Rewrite = {
  name: 'split-stacked-experts',
  // A batched MatMul runs in fp16 as it is.
  isEnabled: ({ precision }) => precision !== 'fp16',
  apply(graph) {
    for (const node of iterateNodes(graph, 'MatMul')) {
      const stack = matchStackedExperts(node);
      if (stack && isReadOnlyAsExperts(stack.value)) splitExperts(graph, node);
    }
  },
};

/** Splits only the MatMuls that are pinned to a scheme that needs two-axis matrices. */
export const splitPinnedExperts: Rewrite = {
  name: splitStackedExperts.name,
  apply(graph) {
    for (const node of iterateNodes(graph, 'MatMul'))
      if (node.layer?.weightStorage === 'custom' && canSplitStackedExperts(node)) splitExperts(graph, node);
  },
};
