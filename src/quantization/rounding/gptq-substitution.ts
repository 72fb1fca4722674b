/**
 * Blocked forward substitution: computes a matrix row by row, where each row depends on a weighted sum of the rows
 * before it.
 *
 * GPTQ's Cholesky factorization and its error feedback both have this form. The rows are taken in *panels*, so that
 * most of the work is one large matrix product per panel, like the "lazy batch updates" of the GPTQ paper.
 */

import { addScaled, type LinearAlgebra } from '../../backends/runtime/linear-algebra.js';

/**
 * The number of rows in a panel. Rows of the same panel are added in JavaScript, and those of earlier panels in ONNX
 * Runtime.
 */
const PANEL_ROWS = 16;

/** The size of the matrix to compute, and the rule for its rows. */
export interface SubstitutionProblem {
  rowCount: number;
  columnCount: number;
  /** Returns the weight of an earlier row in the sum for `row`. */
  coefficient(row: number, earlierRow: number): number;
  /**
   * Turns the weighted sum of the earlier rows, which `values` holds from index `rowStart` on, into the row's final
   * values, in place.
   */
  finalizeRow(row: number, values: Float32Array, rowStart: number): void;
}

/**
 * Adds the weighted earlier rows of the same panel to a row. This is the hot loop, so it adds four rows at once, which
 * writes to memory a quarter as often.
 */
function addRowsOfPanel(
  values: Float32Array,
  row: number,
  panelStart: number,
  { columnCount, coefficient }: SubstitutionProblem,
): void {
  const rowStart = row * columnCount;
  let k = panelStart;
  for (; k + 3 < row; k += 4) {
    const a = coefficient(row, k);
    const b = coefficient(row, k + 1);
    const c = coefficient(row, k + 2);
    const d = coefficient(row, k + 3);
    for (let i = 0, from = k * columnCount; i < columnCount; i++, from++)
      values[rowStart + i] +=
        a * values[from] +
        b * values[from + columnCount] +
        c * values[from + 2 * columnCount] +
        d * values[from + 3 * columnCount];
  }
  for (; k < row; k++) addScaled(values, rowStart, coefficient(row, k), values, k * columnCount, columnCount);
}

/** Computes all the rows in order, and returns the matrix in row-major layout. */
export async function forwardSubstitute(algebra: LinearAlgebra, problem: SubstitutionProblem): Promise<Float32Array> {
  const { rowCount, columnCount, coefficient, finalizeRow } = problem;
  const values = new Float32Array(rowCount * columnCount);
  for (let panelStart = 0; panelStart < rowCount; panelStart += PANEL_ROWS) {
    const panelRowCount = Math.min(PANEL_ROWS, rowCount - panelStart);
    if (panelStart > 0) {
      const coefficients = new Float32Array(panelRowCount * panelStart);
      for (let row = 0; row < panelRowCount; row++)
        for (let k = 0; k < panelStart; k++) coefficients[row * panelStart + k] = coefficient(panelStart + row, k);
      const sumsOfEarlierPanels = await algebra.multiply(
        { rows: panelRowCount, columns: panelStart, values: coefficients },
        { rows: panelStart, columns: columnCount, values: values.subarray(0, panelStart * columnCount) },
      );
      values.set(sumsOfEarlierPanels, panelStart * columnCount);
    }
    for (let row = panelStart; row < panelStart + panelRowCount; row++) {
      addRowsOfPanel(values, row, panelStart, problem);
      finalizeRow(row, values, row * columnCount);
    }
  }
  return values;
}
