/**
 * Errors of outputs that hold many time series, such as forecasts. Each series has its own mean and scale, so a large mean or a
 * few large series would hide the errors of the rest in a pooled SQNR. Each error is therefore relative to its series' variance.
 */

import { allFinite, meanAndVariance, quantile, sum } from '../../common/math.js';
import { mayBeAttentionMaskValue } from '../../ir/graph/masking.js';
import { dot } from '../tasks/classification/embeddings.js';
import { TableView } from '../tasks/columns.js';
import type { OutputTensor } from '../tasks/task.js';
import { TIME_SERIES_DEFAULTS } from './defaults.js';

/** How to split an output into series, and to normalize their errors. */
export interface SeriesLayout {
  /** The time axis, as a negative number. */
  axis: number;
  /**
   * The floor on a series' variance, which keeps a nearly constant series from dominating. It is the 10th percentile of
   * the nonzero variances of FP32's series.
   */
  minVariance: number;
}

/** Returns the variance of each series along the time axis. */
function computeVariances(tensor: OutputTensor, axis: number): number[] {
  const series = new TableView(tensor, axis);
  const readSeries = (row: number): Float32Array =>
    new Float32Array(series.columnCount).map((_, step) => series.at(row, step));
  return Array.from({ length: series.rowCount }, (_, row) => meanAndVariance(readSeries(row)).variance);
}

/**
 * Returns a layout if some series in this output vary so little, relative to the whole output's mean square, that one
 * SQNR over all values would hide their errors. `tensors` are FP32's values of the output on a few inputs.
 */
export function findSeriesLayout(tensors: readonly OutputTensor[]): SeriesLayout | undefined {
  const [{ dims, isInteger }] = tensors;
  const isFiniteAndUnmasked = ({ values, attentionMask }: OutputTensor): boolean =>
    !attentionMask && allFinite(values) && !values.some(mayBeAttentionMaskValue);
  if (isInteger || dims.length > 3 || !tensors.every(isFiniteAndUnmasked)) return undefined;
  const meanSquare =
    sum(tensors.map(({ values }) => dot(values, values))) / sum(tensors.map(({ values }) => values.length));
  // Time may be either of the last two axes, but not the batch axis.
  const layouts = [-1, -2]
    .filter((axis) => dims.length + axis > 0 && (dims.at(axis) ?? 0) >= TIME_SERIES_DEFAULTS.minLength)
    .map((axis) => {
      const variances = tensors.flatMap((tensor) => computeVariances(tensor, axis)).filter((variance) => variance > 0);
      return { axis, minVariance: variances.length ? quantile(variances, 0.1) : Infinity };
    });
  return layouts
    .sort((a, b) => a.minVariance - b.minVariance)
    .find(({ minVariance }) => minVariance < TIME_SERIES_DEFAULTS.maxVarianceFraction * meanSquare);
}

/**
 * Returns each series' mean squared error divided by the variance of its reference (FP32) values, or by `minVariance`
 * if that is larger. A NaN counts as an infinite error.
 */
export function computeSeriesErrors(
  reference: OutputTensor,
  quantizedModelValues: Float32Array,
  { axis, minVariance }: SeriesLayout,
): number[] {
  const values = reference.values.map((value, i) => (value - (quantizedModelValues[i] ?? 0)) ** 2);
  const squaredErrors = new TableView({ ...reference, values }, axis);
  return computeVariances(reference, axis).map((variance, row) => {
    let noise = 0;
    for (let step = 0; step < squaredErrors.columnCount; step++) noise += squaredErrors.at(row, step);
    if (Number.isNaN(noise)) return Infinity;
    return noise / squaredErrors.columnCount / Math.max(variance, minVariance) || 0;
  });
}

/** Returns, for each value of the tensor, 1 / max(the variance of its series, `minVariance`). */
export function computeSeriesWeights(tensor: OutputTensor, { axis, minVariance }: SeriesLayout): Float32Array {
  const series = new TableView(tensor, axis);
  const weights = new Float32Array(tensor.values.length);
  for (const [row, variance] of computeVariances(tensor, axis).entries()) {
    for (let step = 0; step < series.columnCount; step++)
      weights[series.indexOf(row, step)] = 1 / Math.max(variance, minVariance);
  }
  return weights;
}
