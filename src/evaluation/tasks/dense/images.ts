import { decibels, sum } from '../../../common/math.js';
import type { RasterImage } from '../../../data/images/resize.js';
import { type ColumnStats, computeColumnStats, guessFeatureAxis, RowView } from '../columns.js';
import { matchEachOutput, type OutputTensor, type Task } from '../task.js';

/** The span of the values that the picture was scaled to: 0..1, -1..1 or 0..255, or else all that was seen. */
function peakOf(columns: readonly ColumnStats[]): number {
  const span = Math.max(...columns.map(({ high }) => high)) - Math.min(0, ...columns.map(({ low }) => low));
  return [1, 2, 255].find((usual) => span > 0.7 * usual && span < 1.5 * usual) ?? span;
}

/** Its first three channels, or its first. */
export function toDisplayImage(output: OutputTensor, low: number, span: number): RasterImage {
  const axis = output.dims.length > 3 ? guessFeatureAxis(output) : undefined;
  const rows = new RowView(output, axis);
  const channels = rows.width >= 3 ? 3 : 1;
  const width = output.dims.at(axis === -1 ? -2 : -1) ?? 1;
  const pixels = new Float32Array(rows.count * channels).map(
    (_, at) => (255 * (rows.at(Math.floor(at / channels), at % channels) - low)) / span,
  );
  return { width, height: rows.count / width, channels, pixels };
}

export interface ImageOutputLayout {
  output: string;
  low: number;
  peak: number;
}

/** Pictures have no answers to count, and are judged by their PSNR. */
export const imagesTask: Task<ImageOutputLayout> = {
  findHeads: matchEachOutput('picture', ({ examples, hasEvidence }, name, first) => {
    const isPicture = first.dims.length === 4 && [1, 3].includes(new RowView(first, guessFeatureAxis(first)).width);
    if (!isPicture && !hasEvidence) return undefined;
    const columns = computeColumnStats(examples, name);
    const peak = peakOf(columns);
    return { peak, low: columns[0].low < -peak / 4 ? columns[0].low : 0 };
  }),
  createEvaluator: ({ output, low, peak }) => ({
    // What agrees is the squared peak, out of the squared error.
    evaluate(want, got) {
      const { values } = want[output];
      const error = values.reduce((total, value, i) => total + (value - got[output].values[i]) ** 2, 0);
      return { agreed: peak ** 2 * values.length, compared: error };
    },
    visualize: (example) => ({ image: toDisplayImage(example[output], low, peak) }),
    aggregate(verdicts) {
      const [peaks, errors] = [
        sum(verdicts.map(({ agreed }) => agreed)),
        sum(verdicts.map(({ compared }) => compared)),
      ];
      // An empty output is no picture.
      const count = verdicts.filter(({ agreed }) => agreed > 0).length;
      return { agreement: null, count, psnr: count ? decibels(peaks, errors) : undefined };
    },
  }),
};
