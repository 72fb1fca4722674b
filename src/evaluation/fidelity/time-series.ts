import { allFinite, meanAndVariance, quantile, sum } from '../../common/math.js';
import { mayBeMaskValue } from '../../ir/graph/masking.js';
import { dot } from '../tasks/classification/embeddings.js';
import { RowView } from '../tasks/columns.js';
import type { OutputTensor } from '../tasks/task.js';

/** An output whose lines along one axis are each a signal of their own, on its own level and scale, as forecasts are. */
export interface SeriesLayout {
  /** From the end. */
  axis: number;
  /** A quieter line is held to this variance, so that one that is all but constant does not decide. */
  minVariance: number;
}

const LEAST_LENGTH = 6;
/** Series count singly where a tenth of them vary by under this share of the whole output's energy. */
const HIDDEN = 0.003;

function variancesOf(output: OutputTensor, axis: number): number[] {
  const lines = new RowView(output, axis);
  const lineAt = (row: number): Float32Array => new Float32Array(lines.width).map((_, at) => lines.at(row, at));
  return Array.from({ length: lines.count }, (_, row) => meanAndVariance(lineAt(row)).variance);
}

/** Nothing, unless a shared level or a few large lines would hide the error in the others. */
export function findSeriesLayout(outputs: readonly OutputTensor[]): SeriesLayout | undefined {
  const [{ dims, integer }] = outputs;
  const isPlain = ({ values, mask }: OutputTensor): boolean =>
    !mask && allFinite(values) && !values.some(mayBeMaskValue);
  if (integer || dims.length > 3 || !outputs.every(isPlain)) return undefined;
  const energy =
    sum(outputs.map(({ values }) => dot(values, values))) / sum(outputs.map(({ values }) => values.length));
  const candidates = [-1, -2]
    .filter((axis) => dims.length + axis > 0 && (dims.at(axis) ?? 0) >= LEAST_LENGTH)
    .map((axis) => {
      const variances = outputs.flatMap((output) => variancesOf(output, axis)).filter((variance) => variance > 0);
      return { axis, minVariance: variances.length ? quantile(variances, 0.1) : Infinity };
    });
  return candidates.sort((a, b) => a.minVariance - b.minVariance).find((own) => own.minVariance < HIDDEN * energy);
}

/** For each line, its squared error as a share of its variance. */
export function computeSeriesErrors(
  want: OutputTensor,
  got: Float32Array,
  { axis, minVariance }: SeriesLayout,
): number[] {
  const errors = new RowView({ ...want, values: want.values.map((value, i) => (value - (got[i] ?? 0)) ** 2) }, axis);
  return variancesOf(want, axis).map((variance, row) => {
    let noise = 0;
    for (let at = 0; at < errors.width; at++) noise += errors.at(row, at);
    return noise / errors.width / Math.max(variance, minVariance) || (Number.isNaN(noise) ? Infinity : 0);
  });
}

/** For each value, one over the variance of its line. */
export function computeSeriesWeights(output: OutputTensor, { axis, minVariance }: SeriesLayout): Float32Array {
  const lines = new RowView(output, axis);
  const weights = new Float32Array(output.values.length);
  for (const [row, variance] of variancesOf(output, axis).entries())
    for (let at = 0; at < lines.width; at++) weights[lines.indexOf(row, at)] = 1 / Math.max(variance, minVariance);
  return weights;
}
