/** The `images` task: a model that outputs an image, as in super-resolution or denoising. Its metric is the PSNR against FP32's image. */

import { decibels, sum } from '../../../common/math.js';
import type { RasterImage } from '../../../data/images/resize.js';
import { computeColumnStats, guessFeatureAxis, type OutputColumn, TableView } from '../columns.js';
import { matchEachOutput, type OutputTensor, type Task } from '../task.js';

/** Describes a *head*: an output that holds this task's predictions, by name, and how to read its pixels. */
export interface ImageOutputLayout {
  output: string;
  /** The value that is displayed as black. */
  low: number;
  /** The width of the range of pixel values, which is the peak in the PSNR. */
  rangeWidth: number;
}

/** The widths of the standard pixel ranges: 0..1, -1..1 and 0..255. */
const STANDARD_RANGE_WIDTHS = [1, 2, 255];
/** An observed width matches a standard width if their ratio lies between these limits. */
const RANGE_MATCH = { minRatio: 0.7, maxRatio: 1.5 };

/** Returns the standard range width that matches the observed values, or the observed width if none does. */
function inferRangeWidth(columns: readonly OutputColumn[]): number {
  const observed = Math.max(...columns.map(({ high }) => high)) - Math.min(0, ...columns.map(({ low }) => low));
  const matches = (width: number): boolean =>
    observed > RANGE_MATCH.minRatio * width && observed < RANGE_MATCH.maxRatio * width;
  return STANDARD_RANGE_WIDTHS.find(matches) ?? observed;
}

/** Converts a tensor's first three channels, or else its first, to an image. `low` maps to 0, and `low + rangeWidth` to 255. */
export function toDisplayImage(tensor: OutputTensor, low: number, rangeWidth: number): RasterImage {
  const channelAxis = tensor.dims.length > 3 ? guessFeatureAxis(tensor) : undefined;
  // This table has one row for each pixel, and one column for each channel.
  const pixelRows = new TableView(tensor, channelAxis);
  const channels = pixelRows.columnCount >= 3 ? 3 : 1;
  const width = tensor.dims.at(channelAxis === -1 ? -2 : -1) ?? 1;
  const pixels = new Float32Array(pixelRows.rowCount * channels).map(
    (_, i) => (255 * (pixelRows.at(Math.floor(i / channels), i % channels) - low)) / rangeWidth,
  );
  return { width, height: pixelRows.rowCount / width, channels, pixels };
}

/**
 * An image has no discrete predictions, so its agreement is null. Each image's result therefore reuses the two counts
 * for the terms of the PSNR: `agreedCount` holds rangeWidth² × the number of values, and `comparedCount` the summed
 * squared error.
 */
export const imagesTask: Task<ImageOutputLayout> = {
  findHeads: matchEachOutput('image', ({ examples, isTaskKnown }, name, tensor) => {
    // `isTaskKnown` means that a flag, a config, a name or an operator indicates this task, so any shape is accepted.
    const isGrayOrRgb =
      tensor.dims.length === 4 && [1, 3].includes(new TableView(tensor, guessFeatureAxis(tensor)).columnCount);
    if (!isGrayOrRgb && !isTaskKnown) return undefined;
    // With no axis, the whole output is treated as one column.
    const columns = computeColumnStats(examples, name);
    const rangeWidth = inferRangeWidth(columns);
    // A model can produce slightly negative pixels in a range that starts at 0, so the range counts as starting below 0
    // only if some pixels are clearly negative.
    const hasNegativeRange = columns[0].low < -rangeWidth / 4;
    return { rangeWidth, low: hasNegativeRange ? columns[0].low : 0 };
  }),
  createEvaluator: ({ output, low, rangeWidth }) => ({
    evaluate(reference, candidate) {
      const { values } = reference[output];
      const squaredError = values.reduce((total, value, i) => total + (value - candidate[output].values[i]) ** 2, 0);
      return { agreedCount: rangeWidth ** 2 * values.length, comparedCount: squaredError };
    },
    visualize: (example) => ({ image: toDisplayImage(example[output], low, rangeWidth) }),
    aggregate(results) {
      const peakEnergy = sum(results.map(({ agreedCount }) => agreedCount));
      const squaredError = sum(results.map(({ comparedCount }) => comparedCount));
      // An empty output does not count as an image.
      const count = results.filter(({ agreedCount }) => agreedCount > 0).length;
      return { agreement: null, count, psnr: count ? decibels(peakEnergy, squaredError) : undefined };
    },
  }),
};
