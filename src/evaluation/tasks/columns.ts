/**
 * Views an output tensor as a table, and gathers statistics of its columns. Tasks use these to recognize their outputs.
 *
 * One axis holds the *columns*: classes, channels, or a box's coordinates and scores. All other axes together make the
 * *rows*. Axes are negative numbers, which count from the end. An *example* is one input item, such as an image, and is
 * represented by the model's outputs for it.
 */

import { sum } from '../../common/math.js';
import { product } from '../../ir/graph/tensor.js';
import type { ExampleOutputs, OutputSlice, OutputTensor } from './task.js';

/** A tensor viewed as a table, without copying it. */
export class TableView {
  /** The number of columns. */
  readonly columnCount: number;
  /** The number of rows. */
  readonly rowCount: number;
  /** The distance in the flat data between adjacent columns of a row. */
  readonly #columnStride: number;
  readonly #values: Float32Array;

  /** `axis` holds the columns. Without it, the table has one column, and each value is a row. */
  constructor({ dims, values }: OutputTensor, axis?: number) {
    this.columnCount = axis === undefined ? 1 : (dims.at(axis) ?? 1);
    this.rowCount = this.columnCount === 0 ? 0 : values.length / this.columnCount;
    this.#columnStride = axis === undefined ? 1 : product(dims.slice(dims.length + axis + 1));
    this.#values = values;
  }

  /** Returns a cell's index in the tensor's flat data. */
  indexOf(row: number, column: number): number {
    const innerOffset = row % this.#columnStride;
    return (row - innerOffset) * this.columnCount + column * this.#columnStride + innerOffset;
  }

  at(row: number, column: number): number {
    return this.#values[this.indexOf(row, column)];
  }

  /** Returns the column of each row's largest value. */
  argmaxPerRow(): Int32Array {
    const values = this.#values;
    const stride = this.#columnStride;
    return new Int32Array(this.rowCount).map((_, row) => {
      const start = this.indexOf(row, 0);
      let best = 0;
      for (let column = 1; column < this.columnCount; column++)
        if (values[start + column * stride] > values[start + best * stride]) best = column;
      return best;
    });
  }
}

/** One column of an output, with statistics of its finite values over several examples. */
export interface OutputColumn {
  /** The output's name. */
  output: string;
  /** The axis that holds the columns. Absent if the whole output is treated as one column. */
  axis?: number;
  /** The column's position along that axis. */
  index: number;
  /** The smallest value. */
  low: number;
  /** The largest value. */
  high: number;
  mean: number;
  allIntegers: boolean;
}

/** Computes the statistics of each column of an output. Returns none if the number of columns varies between examples. */
export function computeColumnStats(examples: readonly ExampleOutputs[], output: string, axis?: number): OutputColumn[] {
  const tables = examples.map((example) => new TableView(example[output], axis));
  const { columnCount } = tables[0];
  if (tables.some((table) => table.columnCount !== columnCount)) return [];
  const totalRows = sum(tables.map((table) => table.rowCount)) || 1;
  return Array.from({ length: columnCount }, (_, index) => {
    const stats = { output, axis, index, low: Infinity, high: -Infinity, mean: 0, allIntegers: true };
    for (const table of tables) {
      for (let row = 0; row < table.rowCount; row++) {
        const value = table.at(row, index);
        if (!Number.isFinite(value)) continue;
        stats.low = Math.min(stats.low, value);
        stats.high = Math.max(stats.high, value);
        stats.mean += value / totalRows;
        stats.allIntegers &&= Number.isInteger(value);
      }
    }
    return stats;
  });
}

/** How far outside 0..1 a probability may lie. ONNX Runtime's Sigmoid is an approximation, and slightly exceeds that range. */
const PROBABILITY_TOLERANCE = 1e-4;
/** How far from 1 the sum of the columns' means may be for them to count as the results of a Softmax. */
const SOFTMAX_SUM_TOLERANCE = 1e-3;

/** Returns whether a range lies within 0..1, as probabilities do. */
export function isInUnitRange({ low, high }: Pick<OutputColumn, 'low' | 'high'>): boolean {
  return low >= -PROBABILITY_TOLERANCE && high <= 1 + PROBABILITY_TOLERANCE;
}

/** Returns whether every value of an output lies within 0..1. */
export const isOutputInUnitRange = (examples: readonly ExampleOutputs[], name: string): boolean =>
  computeColumnStats(examples, name).every(isInUnitRange);

/** Returns whether the columns are probabilities that sum to 1 on average, as the results of a Softmax do. */
export function columnsSumToOne(columns: readonly OutputColumn[]): boolean {
  if (columns.length < 2 || !columns.every(isInUnitRange)) return false;
  return Math.abs(sum(columns.map(({ mean }) => mean)) - 1) < SOFTMAX_SUM_TOLERANCE;
}

/**
 * Guesses which axis holds the columns: the second (as in NCHW) or the last (as in NHWC). Returns undefined for a
 * scalar or a vector.
 */
export function guessFeatureAxis({ dims }: OutputTensor): number | undefined {
  const rank = dims.length;
  if (rank < 2) return undefined;
  if (rank === 2) return -1;
  const secondAxis = 1 - rank;
  const lastSize = dims[rank - 1];
  // Two adjacent axes of equal size are probably the height and width of a square map.
  const startsSquare = dims[1] === dims[2];
  const endsSquare = lastSize === dims[rank - 2];
  if (rank > 3 && startsSquare !== endsSquare) return startsSquare ? -1 : secondAxis;
  // Otherwise the shorter axis is taken, since features are usually fewer than positions.
  return lastSize < dims[1] ? -1 : secondAxis;
}

/**
 * Views some columns of one example, which may come from different outputs, as one table. The `column` argument of `at`
 * is a position in `columns`.
 */
export function createColumnReader(
  example: ExampleOutputs,
  columns: readonly OutputColumn[],
): { rowCount: number; at(row: number, column: number): number } {
  const tables = columns.map(({ output, axis }) => new TableView(example[output], axis));
  return {
    rowCount: Math.min(...tables.map(({ rowCount }) => rowCount)),
    at: (row, column) => tables[column].at(row, columns[column].index),
  };
}

/**
 * Groups columns by their output, and returns one *slice* (an output's name and its chosen columns) for each output.
 * `role` tells the user what the columns hold, such as "box" or "scores".
 */
export function columnsToSlices(
  role: string,
  columns: readonly Pick<OutputColumn, 'output' | 'axis' | 'index'>[],
): OutputSlice[] {
  const outputs = [...new Set(columns.map(({ output }) => output))];
  return outputs.map((output) => {
    const outputColumns = columns.filter((column) => column.output === output);
    const { axis } = outputColumns[0];
    if (axis === undefined) return { output, role };
    return { output, role, axis, columns: outputColumns.map(({ index }) => index) };
  });
}

/** Returns whether exactly one axis besides the batch is longer than 1, as in [N, C] or [N, C, 1, 1]. */
export function isBatchOfVectors({ dims }: Pick<OutputTensor, 'dims'>): boolean {
  const withoutBatch = dims.length > 1 ? dims.slice(1) : dims;
  return withoutBatch.filter((size) => size > 1).length === 1;
}

/** Returns whether a tensor is one vector, as in [C], [1, C] or [1, C, 1, 1]. */
export function isSingleVector(tensor: OutputTensor): boolean {
  return isBatchOfVectors(tensor) && tensor.values.length === Math.max(...tensor.dims);
}

/** Returns the index of the largest score. The first one wins a tie. */
export function argmax(scores: ArrayLike<number>): number {
  let best = 0;
  for (let i = 1; i < scores.length; i++) if (scores[i] > scores[best]) best = i;
  return best;
}

export const sigmoid = (logit: number): number => 1 / (1 + Math.exp(-logit));
