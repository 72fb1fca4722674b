import { sum } from '../../common/math.js';
import { product } from '../../ir/graph/tensor.js';
import type { Example, OutputField, OutputTensor } from './task.js';

/** An output seen as rows, with one of its axes as the columns. */
export class RowView {
  readonly width: number;
  readonly count: number;
  readonly #inner: number;
  readonly #values: Float32Array;

  /** `axis` counts from the end. Without one, each value is a row. */
  constructor({ dims, values }: OutputTensor, axis?: number) {
    this.width = axis === undefined ? 1 : (dims.at(axis) ?? 1);
    this.count = this.width && values.length / this.width;
    this.#inner = axis === undefined ? 1 : product(dims.slice(dims.length + axis + 1));
    this.#values = values;
  }

  indexOf(row: number, column: number): number {
    const within = row % this.#inner;
    return (row - within) * this.width + column * this.#inner + within;
  }

  at(row: number, column: number): number {
    return this.#values[this.indexOf(row, column)];
  }

  /** Each row's largest column. */
  argmaxPerRow(): Int32Array {
    return new Int32Array(this.count).map((_, row) => {
      const first = this.indexOf(row, 0);
      let best = 0;
      for (let c = 1; c < this.width; c++)
        if (this.#values[first + c * this.#inner] > this.#values[first + best * this.#inner]) best = c;
      return best;
    });
  }
}

/** One column of an output, and what it held over the examples. */
export interface ColumnStats {
  output: string;
  axis?: number;
  index: number;
  low: number;
  high: number;
  mean: number;
  /** Every value was a allIntegers number. */
  allIntegers: boolean;
}

export function computeColumnStats(examples: readonly Example[], output: string, axis?: number): ColumnStats[] {
  const tables = examples.map((example) => new RowView(example[output], axis));
  const { width } = tables[0];
  if (tables.some((table) => table.width !== width)) return [];
  const count = sum(tables.map((table) => table.count)) || 1;
  return Array.from({ length: width }, (_, index) => {
    const column = { output, axis, index, low: Infinity, high: -Infinity, mean: 0, allIntegers: true };
    for (const table of tables) {
      for (let row = 0; row < table.count; row++) {
        const value = table.at(row, index);
        if (!Number.isFinite(value)) continue;
        column.low = Math.min(column.low, value);
        column.high = Math.max(column.high, value);
        column.mean += value / count;
        column.allIntegers &&= Number.isInteger(value);
      }
    }
    return column;
  });
}

/** The runtime's Sigmoid strays a little outside 0..1. */
const STRAY = 1e-4;

export function isProbability({ low, high }: Pick<ColumnStats, 'low' | 'high'>): boolean {
  return low >= -STRAY && high <= 1 + STRAY;
}

/** As the results of a Softmax do. */
export function sumToOne(columns: readonly ColumnStats[]): boolean {
  return (
    columns.length > 1 && columns.every(isProbability) && Math.abs(sum(columns.map(({ mean }) => mean)) - 1) < 1e-3
  );
}

/** The axis that holds channels or a row's fields, from the end: the second or the last, whichever is the odd one out. */
export function guessFeatureAxis({ dims }: OutputTensor): number | undefined {
  if (dims.length < 2) return undefined;
  if (dims.length === 2) return -1;
  const second = 1 - dims.length;
  const last = dims[dims.length - 1];
  if (dims.length > 3 && (dims[1] === dims[2]) !== (last === dims[dims.length - 2]))
    return dims[1] === dims[2] ? -1 : second;
  return last < dims[1] ? -1 : second;
}

/** Reads some columns of one example, row by row. */
export function createColumnReader(
  example: Example,
  columns: readonly ColumnStats[],
): { count: number; at(row: number, column: number): number } {
  const tables = columns.map(({ output, axis }) => new RowView(example[output], axis));
  return {
    count: Math.min(...tables.map(({ count }) => count)),
    at: (row, column) => tables[column].at(row, columns[column].index),
  };
}

export const sigmoid = (logit: number): number => 1 / (1 + Math.exp(-logit));

/** One value for each class or feature, and no other axis. */
export function isBatchOfVectors({ dims }: Pick<OutputTensor, 'dims'>): boolean {
  return (dims.length > 1 ? dims.slice(1) : dims).filter((size) => size > 1).length === 1;
}

/** These columns as fields, one for each output that they lie in. */
export function columnsToFields(
  role: string,
  columns: readonly Pick<ColumnStats, 'output' | 'axis' | 'index'>[],
): OutputField[] {
  return [...new Set(columns.map(({ output }) => output))].map((output) => {
    const own = columns.filter((column) => column.output === output);
    const { axis } = own[0];
    return axis === undefined ? { output, role } : { output, role, axis, columns: own.map(({ index }) => index) };
  });
}

/** One row of scores for the allIntegers example. */
export function isSingleVector(output: OutputTensor): boolean {
  return isBatchOfVectors(output) && output.values.length === Math.max(...output.dims);
}

export function argmax(scores: ArrayLike<number>): number {
  let best = 0;
  for (let i = 1; i < scores.length; i++) if (scores[i] > scores[best]) best = i;
  return best;
}

export const holdsProbabilities = (examples: readonly Example[], name: string): boolean =>
  computeColumnStats(examples, name).every(isProbability);
