/**
 * The large matrix products that GPTQ and its Hessians need. They run as tiny ONNX graphs on ONNX Runtime, whose
 * kernels are far faster than JavaScript, and give the same result on any number of threads.
 */

import { Graph } from '../../ir/graph/graph.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';
import { closeAll, LazySession, openSession, type SessionOptions } from './session.js';

/** A float matrix in row-major layout. */
export interface DenseMatrix {
  /** The number of rows. */
  rows: number;
  /** The number of columns. */
  columns: number;
  values: Float32Array;
}

/** The number of multiply-adds below which a JavaScript loop is faster than a call into the runtime. */
const MIN_MULTIPLY_ADDS_FOR_RUNTIME = 2 ** 16;

const OPSET = 13;

/** Builds the graph for `product = a · b`. */
function buildMatMulGraph(): Graph {
  const graph = new Graph(OPSET);
  const [a, b] = ['a', 'b'].map((name) => graph.addInput(name, { type: 'float32' }));
  graph.addOutput(graph.op('MatMul', [a, b], {}, 'product'));
  return graph;
}

/**
 * Builds the graph for `accumulateGram`. Its input `rows` is the matrix X as [row count][block count][block size], and
 * `total` is the running total of Xᵀ·X's diagonal blocks, as [block count][block size][block size].
 */
function buildGramGraph(): Graph {
  const graph = new Graph(OPSET);
  const [rows, total] = ['rows', 'total'].map((name) =>
    graph.addInput(name, { type: 'float32', dims: [null, null, null] }),
  );
  const blocks = graph.op('Transpose', [rows], { perm: [1, 0, 2] });
  const products = graph.op('MatMul', [graph.op('Transpose', [blocks], { perm: [0, 2, 1] }), blocks]);
  graph.addOutput(graph.op('Add', [products, total], {}, 'products'));
  graph.addOutput(graph.op('ReduceSum', [rows, graph.ints([0])], {}, 'sums'));
  return graph;
}

function toTensor({ rows, columns, values }: DenseMatrix): TensorData {
  return { type: 'float32', dims: [rows, columns], data: values };
}

/** Adds `factor` times `length` consecutive values of `source` to those of `target`, like BLAS's axpy. */
export function addScaled(
  target: Float32Array,
  targetStart: number,
  factor: number,
  source: Float32Array,
  sourceStart: number,
  length: number,
): void {
  for (let i = 0; i < length; i++) target[targetStart + i] += factor * source[sourceStart + i];
}

/** Matrix operations on ONNX Runtime. Each session opens at its first use, and the owner must call `close`. */
export class LinearAlgebra {
  readonly #matMulSession = new LazySession(() => openSession(buildMatMulGraph(), this.options));
  readonly #gramSession = new LazySession(() => openSession(buildGramGraph(), this.options));

  constructor(private readonly options: SessionOptions = {}) {}

  /** Returns the matrix product `a · b`, in row-major layout. */
  async multiply(a: DenseMatrix, b: DenseMatrix): Promise<Float32Array> {
    if (a.rows * a.columns * b.columns >= MIN_MULTIPLY_ADDS_FOR_RUNTIME) {
      const { product } = await this.#matMulSession.run({ a: toTensor(a), b: toTensor(b) });
      return asFloats(product);
    }
    const result = new Float32Array(a.rows * b.columns);
    for (let i = 0; i < a.values.length; i++) {
      const row = Math.floor(i / a.columns);
      const column = i % a.columns;
      addScaled(result, row * b.columns, a.values[i], b.values, column * b.columns, b.columns);
    }
    return result;
  }

  /**
   * Computes the diagonal blocks of the Gram matrix Xᵀ·X of a matrix X.
   *
   * @param total A running total of such blocks, as [blocks][blockSize][blockSize]. It is not modified.
   * @returns The sum of each column of X as `sums`, and `total` plus the new blocks as `products`.
   */
  async accumulateGram(
    { rows, columns, values }: DenseMatrix,
    blockSize: number,
    total: Float32Array,
  ): Promise<{ sums: Float32Array; products: Float32Array }> {
    const blockCount = columns / blockSize;
    const { sums, products } = await this.#gramSession.run({
      rows: { type: 'float32', dims: [rows, blockCount, blockSize], data: values },
      total: { type: 'float32', dims: [blockCount, blockSize, blockSize], data: total },
    });
    return { sums: asFloats(sums), products: asFloats(products) };
  }

  close(): Promise<void> {
    return closeAll([this.#matMulSession, this.#gramSession]);
  }
}

/** Creates a `LinearAlgebra`, passes it to `work`, and closes it afterwards. */
export async function withLinearAlgebra<T>(
  work: (algebra: LinearAlgebra) => Promise<T>,
  options?: SessionOptions,
): Promise<T> {
  const algebra = new LinearAlgebra(options);
  try {
    return await work(algebra);
  } finally {
    await algebra.close();
  }
}

/**
 * Runs `work` with the `shared` instance, if it is given. A task in the thread pool has no instance to share, and gets
 * a temporary single-threaded `LinearAlgebra`, since the other cores are busy with other tasks.
 */
export function withSharedOrSingleThreadAlgebra<T>(
  shared: LinearAlgebra | undefined,
  work: (algebra: LinearAlgebra) => Promise<T>,
): Promise<T> {
  return shared ? work(shared) : withLinearAlgebra(work, { threads: 1 });
}
