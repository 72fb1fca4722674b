import { addScaled, type LinearAlgebra } from '../../backends/runtime/linear-algebra.js';

/** Rows take in those of their own panel in a plain loop, and all earlier ones in one product. */
const PANEL = 16;

export interface SubstitutionProblem {
  rows: number;
  columns: number;
  /** How much of an earlier row goes into a later one. */
  coefficient(row: number, earlier: number): number;
  /** Turns the sum of a row's shares, which starts at `at`, into the row's final values. */
  finalizeRow(row: number, values: Float32Array, at: number): void;
}

/** The hot loop. Four rows at a time spare three of every four stores. */
function addEarlier(
  values: Float32Array,
  row: number,
  first: number,
  { columns, coefficient: shareOf }: SubstitutionProblem,
): void {
  const to = row * columns;
  let k = first;
  for (; k + 3 < row; k += 4) {
    const a = shareOf(row, k);
    const b = shareOf(row, k + 1);
    const c = shareOf(row, k + 2);
    const d = shareOf(row, k + 3);
    for (let i = 0, from = k * columns; i < columns; i++, from++)
      values[to + i] +=
        a * values[from] + b * values[from + columns] + c * values[from + 2 * columns] + d * values[from + 3 * columns];
  }
  for (; k < row; k++) addScaled(values, to, shareOf(row, k), values, k * columns, columns);
}

/** Works a matrix out row by row, where each row depends on a weighted sum of those before it. */
export async function forwardSubstitute(algebra: LinearAlgebra, problem: SubstitutionProblem): Promise<Float32Array> {
  const { rows, columns, coefficient: shareOf, finalizeRow: settle } = problem;
  const values = new Float32Array(rows * columns);
  for (let first = 0; first < rows; first += PANEL) {
    const count = Math.min(PANEL, rows - first);
    if (first) {
      const shares = new Float32Array(count * first);
      for (let row = 0; row < count; row++)
        for (let k = 0; k < first; k++) shares[row * first + k] = shareOf(first + row, k);
      const earlier = { rows: first, columns, values: values.subarray(0, first * columns) };
      values.set(await algebra.multiply({ rows: count, columns: first, values: shares }, earlier), first * columns);
    }
    for (let row = first; row < first + count; row++) {
      addEarlier(values, row, first, problem);
      settle(row, values, row * columns);
    }
  }
  return values;
}
