import { Graph } from '../../ir/graph/graph.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';
import { closeAll, LazySession, openSession, type SessionOptions } from './session.js';

/** Rows and columns of floats, row by row. */
export interface DenseMatrix {
  rows: number;
  columns: number;
  values: Float32Array;
}

/** With fewer products, calling the runtime takes longer than a plain loop does. */
const LEAST_PRODUCTS = 2 ** 16;

function productGraph(): Graph {
  const graph = new Graph(13);
  const [a, b] = ['a', 'b'].map((name) => graph.addInput(name, { type: 'float32' }));
  graph.addOutput(graph.op('MatMul', [a, b], {}, 'product'));
  return graph;
}

/** Adds the products of the columns with each other, in blocks, to `total`. `rows` is [rows][blocks][size]. */
function gramGraph(): Graph {
  const graph = new Graph(13);
  const [rows, total] = ['rows', 'total'].map((name) =>
    graph.addInput(name, { type: 'float32', dims: [null, null, null] }),
  );
  const blocks = graph.op('Transpose', [rows], { perm: [1, 0, 2] });
  const products = graph.op('MatMul', [graph.op('Transpose', [blocks], { perm: [0, 2, 1] }), blocks]);
  graph.addOutput(graph.op('Add', [products, total], {}, 'products'));
  graph.addOutput(graph.op('ReduceSum', [rows, graph.ints([0])], {}, 'sums'));
  return graph;
}

/** Adds `factor` times a run of `from` to a run of `to`. */
export function addScaled(
  to: Float32Array,
  at: number,
  factor: number,
  from: Float32Array,
  start: number,
  length: number,
): void {
  for (let i = 0; i < length; i++) to[at + i] += factor * from[start + i];
}

/** Large products of matrices, in the runtime's kernels: on every core, and with the same result on any number of them. */
export class LinearAlgebra {
  readonly #product = new LazySession(() => openSession(productGraph(), this.options));
  readonly #gram = new LazySession(() => openSession(gramGraph(), this.options));

  constructor(private readonly options: SessionOptions = {}) {}

  async multiply(a: DenseMatrix, b: DenseMatrix): Promise<Float32Array> {
    if (a.rows * a.columns * b.columns >= LEAST_PRODUCTS) {
      const tensorOf = ({ rows, columns, values }: DenseMatrix): TensorData => ({
        type: 'float32',
        dims: [rows, columns],
        data: values,
      });
      return asFloats((await this.#product.run({ a: tensorOf(a), b: tensorOf(b) })).product);
    }
    const result = new Float32Array(a.rows * b.columns);
    for (let at = 0; at < a.values.length; at++) {
      const [row, column] = [Math.floor(at / a.columns), at % a.columns];
      addScaled(result, row * b.columns, a.values[at], b.values, column * b.columns, b.columns);
    }
    return result;
  }

  /** The sum of each column, and `total` plus the products of the columns within each block of `size`. */
  async accumulateGram(
    { rows, columns, values }: DenseMatrix,
    size: number,
    total: Float32Array,
  ): Promise<{ sums: Float32Array; products: Float32Array }> {
    const { sums, products } = await this.#gram.run({
      rows: { type: 'float32', dims: [rows, columns / size, size], data: values },
      total: { type: 'float32', dims: [columns / size, size, size], data: total },
    });
    return { sums: asFloats(sums), products: asFloats(products) };
  }

  close(): Promise<void> {
    return closeAll([this.#product, this.#gram]);
  }
}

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

/** A task that was shared out among the threads brings no algebra, and keeps to its own core. */
export function withSharedOrSingleThreadAlgebra<T>(
  shared: LinearAlgebra | undefined,
  work: (algebra: LinearAlgebra) => Promise<T>,
): Promise<T> {
  return shared ? work(shared) : withLinearAlgebra(work, { threads: 1 });
}
