import { sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { listScopes } from '../../ir/onnx/bodies.js';

/** The runtime's kernel takes blocks of a power of two, from this size on. */
const LEAST_BLOCK = 16;

/** A stored matrix, as a node reads it. */
export interface WeightMatrix {
  /** The stored constant's. */
  name: string;
  tensor: Tensor;
  /** It is stored as [outputs][inputs], as a table is, and not as [inputs][outputs]. */
  isOutputMajor: boolean;
  inputs: number;
  outputs: number;
}

/** A matrix with its values read. It is plain data, and so can go to a thread. */
export type LoadedMatrix = Omit<WeightMatrix, 'name' | 'tensor'> & { values: Float32Array };

export const loadMatrix = ({ tensor, ...matrix }: WeightMatrix): LoadedMatrix => ({
  ...matrix,
  values: tensor.floats(),
});

/** A node that multiplies by a matrix, or that looks rows up in it. */
export interface MatrixUse {
  node: Node;
  matrix: WeightMatrix;
  isLookup: boolean;
}

/** Exporters reach a shared weight through Identities, and a tied table through a Transpose. */
function matrixBehind(value: Value | undefined, byOutput: boolean): WeightMatrix | undefined {
  const producer = value?.producer;
  if (producer?.op === 'Identity') return matrixBehind(producer.input, byOutput);
  if (producer?.op === 'Transpose')
    return matrixBehind(producer.input, (producer.ints('perm')?.[0] === 0) === byOutput);
  const tensor = value?.constant;
  if (!value || tensor?.type !== 'float32' || tensor.dims.length !== 2 || tensor.size < LARGE_CONSTANT_ELEMENTS)
    return undefined;
  const [inputs, outputs] = byOutput ? tensor.dims.toReversed() : tensor.dims;
  return inputs < LEAST_BLOCK ? undefined : { name: value.name, tensor, isOutputMajor: byOutput, inputs, outputs };
}

export function findWeightMatrix(node: Node): WeightMatrix | undefined {
  if (node.op === 'MatMul') return matrixBehind(node.inputs[1], false);
  if (node.op === 'Gather') return node.number('axis', 0) ? undefined : matrixBehind(node.input, true);
  const isPlainGemm =
    node.op === 'Gemm' && !node.number('transA', 0) && node.number('alpha', 1) === 1 && node.number('beta', 1) === 1;
  return isPlainGemm ? matrixBehind(node.inputs[1], node.number('transB', 0) === 1) : undefined;
}

/** In this graph, and not in its subgraphs. */
export function findMatrixUses(graph: Graph): MatrixUse[] {
  return graph.nodes().flatMap((node) => {
    const matrix = findWeightMatrix(node);
    const looksUp = node.op === 'Gather';
    return matrix && (matrix.isOutputMajor || !looksUp) ? [{ node, matrix, isLookup: looksUp }] : [];
  });
}

/** A value for each matrix. Two uses have the same one where they read one constant along the same axis. */
export class MatrixMap<T> {
  readonly #sides = [new Map<object, T>(), new Map<object, T>()];

  get(matrix: WeightMatrix): T | undefined {
    return this.#sides[Number(matrix.isOutputMajor)].get(keyOf(matrix));
  }

  set(matrix: WeightMatrix, value: T): T {
    this.#sides[Number(matrix.isOutputMajor)].set(keyOf(matrix), value);
    return value;
  }
}

/** A subgraph's own constants are read anew each time that it is opened, from the same message. */
const keyOf = ({ tensor }: WeightMatrix): object => tensor.origin ?? tensor;

/** A matrix of a model, whether any node looks rows up in it, and whether any multiplies by it. */
export interface ModelMatrix {
  matrix: WeightMatrix;
  isEmbedding: boolean;
  isLayer: boolean;
}

/** Each once, with those of the subgraphs. */
export function findModelMatrices(graphs: readonly Graph[]): ModelMatrix[] {
  const found = new MatrixMap<ModelMatrix>();
  const all = new Set<ModelMatrix>();
  for (const { matrix, isLookup: looksUp } of graphs.flatMap(listScopes).flatMap(findMatrixUses)) {
    const stored = found.get(matrix) ?? found.set(matrix, { matrix, isEmbedding: false, isLayer: false });
    stored.isEmbedding ||= looksUp;
    stored.isLayer ||= !looksUp;
    all.add(stored);
  }
  return [...all];
}

export const countMatrixWeights = (matrices: readonly ModelMatrix[]): number =>
  sum(matrices.map(({ matrix }) => matrix.tensor.size));

/** How far apart two neighbouring inputs, and two neighbouring outputs, are stored. */
export function getMatrixStrides({ isOutputMajor: byOutput, inputs, outputs }: Omit<LoadedMatrix, 'values'>): {
  input: number;
  output: number;
} {
  return byOutput ? { input: 1, output: inputs } : { input: outputs, output: 1 };
}

/** Smaller blocks spend too much on their scales. The last block is short instead, and the runtime pads it. */
const USUAL_BLOCK = 32;

/** The largest block up to `most` that divides a matrix's inputs. */
export function fitGroupSize({ inputs }: WeightMatrix, most: number): number {
  let block = most;
  while (inputs % block && block > USUAL_BLOCK) block /= 2;
  return block;
}

/** Blocks of 64 were no faster without VNNI, and diverged by a third more on Flan-T5. */
export const INT4_GROUPWISE = { bits: 4, block: 32 } as const;
