/**
 * Finds the large constant matrices that MatMul and Gemm nodes multiply by, and the embedding tables that Gather nodes
 * read. These are the weights that dynamic and group-wise quantization work on.
 *
 * `typeUnlessExcluded` is a node's operator type, or empty if the user excluded the node or it is in a custom domain.
 */

import { sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { hashTensor, LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import { GROUP_SIZE_DEFAULTS } from './defaults.js';

/** The smallest group size that ONNX Runtime's MatMulNBits accepts. A matrix with fewer input channels is ignored. */
export const MIN_KERNEL_GROUP_SIZE = 16;

/** A constant matrix, with the orientation in which a node reads it. */
export interface WeightMatrix {
  /** The initializer's name. */
  name: string;
  tensor: Tensor;
  /**
   * True if the storage order is [output channels, input channels], as in an embedding table, and false if it is [input
   * channels, output channels].
   */
  isOutputMajor: boolean;
  /** The number of input features. For an embedding table, this is the embedding size. */
  inputChannels: number;
  /** The number of output features. For an embedding table, this is the vocabulary size. */
  outputChannels: number;
}

/** A matrix with its values in memory. It is plain data, so it can be sent to a worker thread. */
export type LoadedMatrix = Omit<WeightMatrix, 'name' | 'tensor'> & { values: Float32Array };

/** Reads a matrix's values into memory. */
export const loadMatrix = ({ tensor, ...matrix }: WeightMatrix): LoadedMatrix => ({
  ...matrix,
  values: tensor.floats(),
});

/** A node that reads a weight matrix. */
export interface MatrixUse {
  node: Node;
  matrix: WeightMatrix;
  /** True for an embedding lookup (Gather), and false for a matrix product. */
  isLookup: boolean;
}

/**
 * Traces a node's input back to a float32 matrix. Exporters put Identity nodes after a shared weight, and a
 * Transpose after a tied embedding table. `isOutputMajor` is the orientation in which `value` is read.
 */
function traceToMatrix(value: Value | undefined, isOutputMajor: boolean, minWeights: number): WeightMatrix | undefined {
  const producer = value?.producer;
  if (producer?.typeUnlessExcluded === 'Identity') return traceToMatrix(producer.input, isOutputMajor, minWeights);
  if (producer?.typeUnlessExcluded === 'Transpose') {
    const keepsAxes = producer.ints('perm')?.[0] === 0;
    return traceToMatrix(producer.input, keepsAxes ? isOutputMajor : !isOutputMajor, minWeights);
  }
  const tensor = value?.constant;
  if (!value || tensor?.type !== 'float32' || tensor.dims.length !== 2) return undefined;
  if (tensor.size < minWeights) return undefined;
  const [inputChannels, outputChannels] = isOutputMajor ? tensor.dims.toReversed() : tensor.dims;
  return inputChannels < MIN_KERNEL_GROUP_SIZE
    ? undefined
    : { name: value.name, tensor, isOutputMajor, inputChannels, outputChannels };
}

/** Returns the fewest weights in a matrix that counts: any number if the user pinned its layer to a matrix scheme. */
const getMinWeights = ({ layer }: Node): number => (layer?.weightStorage === 'custom' ? 1 : LARGE_CONSTANT_ELEMENTS);

/** Returns the weight matrix of a MatMul, of a Gather of rows, or of a Gemm without scaling or `transA`. */
export function findWeightMatrix(node: Node, minWeights = getMinWeights(node)): WeightMatrix | undefined {
  if (node.typeUnlessExcluded === 'MatMul') return traceToMatrix(node.inputs[1], false, minWeights);
  if (node.typeUnlessExcluded === 'Gather')
    return node.number('axis', 0) ? undefined : traceToMatrix(node.input, true, minWeights);
  const isPlainGemm =
    node.typeUnlessExcluded === 'Gemm' &&
    !node.number('transA', 0) &&
    node.number('alpha', 1) === 1 &&
    node.number('beta', 1) === 1;
  return isPlainGemm ? traceToMatrix(node.inputs[1], node.number('transB', 0) === 1, minWeights) : undefined;
}

/** Describes a node that reads a weight matrix. A Gather that reads its table through a Transpose does not count. */
export function findMatrixUse(node: Node, minWeights?: number): MatrixUse | undefined {
  const matrix = findWeightMatrix(node, minWeights);
  const isLookup = node.typeUnlessExcluded === 'Gather';
  return matrix && (matrix.isOutputMajor || !isLookup) ? { node, matrix, isLookup } : undefined;
}

/** Returns the nodes of a graph that read a weight matrix. Nodes in subgraphs are left out. */
export function findMatrixUses(graph: Graph): MatrixUse[] {
  return graph.nodes().flatMap((node) => findMatrixUse(node) ?? []);
}

const serialNumbers = new WeakMap<object, number>();
let nextSerialNumber = 0;

/** Returns a key that is equal for two matrices if they are one constant, read in the same orientation. */
export function getMatrixIdentity({ tensor, isOutputMajor }: WeightMatrix): string {
  // A small constant is copied whenever it moves into or out of a subgraph, so only its contents identify it.
  if (tensor.size < LARGE_CONSTANT_ELEMENTS) return `${isOutputMajor} ${hashTensor(tensor)}`;
  // A subgraph's constants become new Tensors each time that it is parsed, but keep their protobuf message (`origin`).
  const constant = tensor.origin ?? tensor;
  if (!serialNumbers.has(constant)) serialNumbers.set(constant, nextSerialNumber++);
  return `${isOutputMajor} ${serialNumbers.get(constant)}`;
}

/** A map keyed by the identity of a weight matrix. */
export class MatrixMap<T> {
  readonly #entries = new Map<string, T>();

  get(matrix: WeightMatrix): T | undefined {
    return this.#entries.get(getMatrixIdentity(matrix));
  }

  /** Stores a value and returns it. */
  set(matrix: WeightMatrix, value: T): T {
    this.#entries.set(getMatrixIdentity(matrix), value);
    return value;
  }
}

/** A weight matrix and its roles in the whole model. A tied embedding table has both roles. */
export interface ModelMatrix {
  matrix: WeightMatrix;
  /** Whether any Gather looks rows up in it. */
  isEmbedding: boolean;
  /** Whether any MatMul or Gemm multiplies by it. */
  isLayer: boolean;
}

/** Returns each matrix of these uses once. */
export function listDistinctMatrices(uses: readonly MatrixUse[]): ModelMatrix[] {
  const byMatrix = new MatrixMap<ModelMatrix>();
  const entries = new Set<ModelMatrix>();
  for (const { matrix, isLookup } of uses) {
    const entry = byMatrix.get(matrix) ?? byMatrix.set(matrix, { matrix, isEmbedding: false, isLayer: false });
    entry.isEmbedding ||= isLookup;
    entry.isLayer ||= !isLookup;
    entries.add(entry);
  }
  return [...entries];
}

/** Returns each weight matrix of these graphs and their subgraphs once. */
export function findModelMatrices(graphs: readonly Graph[]): ModelMatrix[] {
  return listDistinctMatrices(graphs.flatMap(listScopes).flatMap(findMatrixUses));
}

/** Returns the total number of elements in these matrices. */
export const countMatrixWeights = (matrices: readonly ModelMatrix[]): number =>
  sum(matrices.map(({ matrix }) => matrix.tensor.size));

/** Returns a matrix's storage strides, in elements, along its input axis and its output axis. */
export function getMatrixStrides({ isOutputMajor, inputChannels, outputChannels }: Omit<LoadedMatrix, 'values'>): {
  input: number;
  output: number;
} {
  return isOutputMajor ? { input: 1, output: inputChannels } : { input: outputChannels, output: 1 };
}

/**
 * Returns the group size for a matrix: `maxGroupSize`, halved until it divides the input channel count or is down to
 * `GROUP_SIZE_DEFAULTS.minFittedSize`, the floor for this halving. At that floor, the last group may be short.
 */
export function fitGroupSize({ inputChannels }: WeightMatrix, maxGroupSize: number): number {
  let groupSize = maxGroupSize;
  while (inputChannels % groupSize && groupSize > GROUP_SIZE_DEFAULTS.minFittedSize) groupSize /= 2;
  return groupSize;
}

/** The bit width and the group size of int4 weights. */
export const INT4_GROUPWISE = { bits: 4, groupSize: GROUP_SIZE_DEFAULTS.int4Size } as const;
