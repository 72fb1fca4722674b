/**
 * Resizes, crops and pads images. The resampling reproduces Pillow's antialiased filters, which most models were
 * trained with, and which the `sharp` library does not match.
 *
 * The resize modes are:
 * - 'stretch': resize to the target size, ignoring the aspect ratio.
 * - 'crop': keep the aspect ratio, and crop the centre.
 * - 'squash': stretch to a larger size, and crop the centre.
 * - 'letterbox': keep the aspect ratio, and pad evenly on opposite sides.
 * - 'corner': keep the aspect ratio, and pad at the bottom and the right.
 * - 'line': resize a line of text to the target height, and pad at the right.
 *
 * `size` is the target [height, width], `cropFraction` is the fraction of the resized side that a crop keeps, and
 * `fill` is the padding colour.
 */

import type { Choice } from '../../common/api/choices.js';
import type { Preprocessing } from '../../common/api/measures.js';

/** An image with interleaved channels, in which 255 is white. Float pixels may be fractional or outside 0..255. */
export interface RasterImage {
  width: number;
  height: number;
  channels: number;
  pixels: Uint8Array | Float32Array;
}

/**
 * Allocates `count` pixel values of the same type as `pixels`. Also returns the offset to add before storing a value so
 * that it is rounded: 0.5 for bytes, which truncate, and 0 for floats.
 */
export function allocatePixelsLike(pixels: RasterImage['pixels'], count: number): [RasterImage['pixels'], number] {
  return pixels instanceof Float32Array ? [new Float32Array(count), 0] : [new Uint8Array(count), 0.5];
}

/** The resizing of one axis, followed by a crop. */
interface AxisResize {
  /** The axis's length after resizing and before cropping, in pixels. */
  scaledLength: number;
  /** The first pixel of the scaled axis that is kept. */
  cropStart: number;
  /** The number of pixels that are kept. */
  cropLength: number;
  filter: Choice<'filter'>;
}

/** The default padding colour, which is YOLO's. */
const LETTERBOX_GREY = 114;
/** The padding colour for lines of text, which PaddleOCR's normalization maps to about zero. */
const LINE_GREY = 128;

/** Pillow's filters: the radius in pixels (`support`), and the weight at a distance from the centre. */
const FILTERS = {
  bilinear: { support: 1, weightAt: (x: number): number => Math.max(0, 1 - x) },
  // Keys' cubic, with a = -0.5.
  bicubic: {
    support: 2,
    weightAt: (x: number): number =>
      x < 1 ? 1.5 * x ** 3 - 2.5 * x ** 2 + 1 : -0.5 * (x - 1) * Math.min(0, x - 2) ** 2,
  },
};

/**
 * Computes, for each output pixel along an axis, the first source pixel that contributes and the weights from there.
 */
function computeFilterWindows(
  sourceLength: number,
  { scaledLength, cropStart, cropLength, filter }: AxisResize,
): { firstSource: number; weights: Float32Array }[] {
  const sourcePixelsPerOutput = sourceLength / scaledLength;
  // When the image shrinks, the filter widens by the same factor, which prevents aliasing.
  const filterScale = Math.max(1, sourcePixelsPerOutput);
  const { support, weightAt } = FILTERS[filter];
  return Array.from({ length: cropLength }, (_, i) => {
    const centre = (cropStart + i + 0.5) * sourcePixelsPerOutput;
    const firstSource = Math.max(0, Math.floor(centre - support * filterScale + 0.5));
    const end = Math.min(sourceLength, Math.floor(centre + support * filterScale + 0.5));
    const weights = new Float32Array(end - firstSource);
    let total = 0;
    for (let k = 0; k < weights.length; k++) {
      weights[k] = weightAt(Math.abs(firstSource + k + 0.5 - centre) / filterScale);
      total += weights[k];
    }
    for (let k = 0; k < weights.length; k++) weights[k] /= total;
    return { firstSource, weights };
  });
}

/** Resamples the rows and writes them as columns, so that two calls resize both axes. */
function resampleRows({ width, height, channels, pixels }: RasterImage, axisResize: AxisResize): RasterImage {
  const filterWindows = computeFilterWindows(width, axisResize);

  const [result, roundingOffset] = allocatePixelsLike(pixels, axisResize.cropLength * height * channels);
  // The offset is non-zero only for byte pixels, which would wrap around. Float pixels are not clamped.
  const clampIfBytes = (sum: number): number =>
    roundingOffset && sum < 0 ? 0 : roundingOffset && sum > 255 ? 255 : sum;
  // A greyscale image takes the same path, with its one channel read three times.
  const [greenOffset, blueOffset] = channels === 3 ? [1, 2] : [0, 0];
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < filterWindows.length; x++) {
      const { firstSource, weights } = filterWindows[x];
      let r = roundingOffset;
      let g = roundingOffset;
      let b = roundingOffset;
      for (let k = 0, source = (y * width + firstSource) * channels; k < weights.length; k++, source += channels) {
        const weight = weights[k];
        r += weight * pixels[source];
        g += weight * pixels[source + greenOffset];
        b += weight * pixels[source + blueOffset];
      }
      const target = (x * height + y) * channels;
      result[target] = clampIfBytes(r);
      result[target + greenOffset] = clampIfBytes(g);
      result[target + blueOffset] = clampIfBytes(b);
    }
  }
  return { width: height, height: axisResize.cropLength, channels, pixels: result };
}

/** Rounds a size to at least 1, with ties to even as in Python, in which the reference pipelines are written. */
function roundSize(size: number): number {
  return Math.max(1, size % 1 === 0.5 ? 2 * Math.round(size / 2) : Math.round(size));
}

/** Returns the [height, width] that an image is scaled to, before any cropping or padding. */
export function computeScaledSize(
  height: number,
  width: number,
  { size, resize, cropFraction }: Preprocessing,
): number[] {
  if (resize === 'stretch') return size;
  if (resize === 'squash') return size.map((side) => roundSize(side / cropFraction));
  if (resize === 'line') return [size[0], Math.min(size[1], Math.ceil((size[0] * width) / height))];
  const scale =
    resize === 'crop'
      ? Math.max(roundSize(size[0] / cropFraction) / height, roundSize(size[1] / cropFraction) / width)
      : Math.min(size[0] / height, size[1] / width);
  return [roundSize(height * scale), roundSize(width * scale)];
}

/**
 * Returns the padding colour. One that is the nearest to the mean stands for padding with zeros after normalization, as SAM
 * does, and becomes exactly the mean. A normalization layer would magnify the difference.
 */
function getPaddingColour({ resize, fill, mean }: Preprocessing): number[] {
  if (!fill) return [resize === 'line' ? LINE_GREY : LETTERBOX_GREY];
  const meanColour = mean.map((value) => 255 * value);
  return String(meanColour.map(Math.round)) === String(fill) ? meanColour : fill;
}

/** A rectangle in the model's input, in pixels. */
export interface ImageRegion {
  top: number;
  left: number;
  height: number;
  width: number;
}

/** Returns where an image of this size lies in the model's input. A cropped image reaches beyond the input's edges. */
export function locateImage(sourceHeight: number, sourceWidth: number, preprocessing: Preprocessing): ImageRegion {
  const { size, resize } = preprocessing;
  const [height, width] = computeScaledSize(sourceHeight, sourceWidth, preprocessing);
  const top = resize === 'corner' ? 0 : Math.trunc((size[0] - height) / 2);
  const left = resize === 'corner' || resize === 'line' ? 0 : Math.trunc((size[1] - width) / 2);
  return { top, left, height, width };
}

/** Resizes an image to exactly the model's input size, cropping or padding it as the resize mode requires. */
export function fitImage(image: RasterImage, preprocessing: Preprocessing): RasterImage {
  const [height, width] = preprocessing.size;
  const filter = preprocessing.filter ?? 'bilinear';
  const planCrop = (start: number, scaledLength: number, targetLength: number): AxisResize => ({
    scaledLength,
    cropLength: Math.min(scaledLength, targetLength),
    cropStart: Math.max(0, -start),
    filter,
  });

  const region = locateImage(image.height, image.width, preprocessing);
  const transposed = resampleRows(image, planCrop(region.left, region.width, width));
  const scaled = resampleRows(transposed, planCrop(region.top, region.height, height));
  if (scaled.height === height && scaled.width === width) return scaled;

  // Paste the scaled image onto a canvas of the padding colour.
  const { channels } = image;
  const fill = getPaddingColour(preprocessing);
  const count = height * width * channels;
  const pixels = fill.every(Number.isInteger) ? allocatePixelsLike(scaled.pixels, count)[0] : new Float32Array(count);
  for (let i = 0; i < pixels.length; i++) pixels[i] = fill[(i % channels) % fill.length];
  const [top, left] = [Math.max(0, region.top), Math.max(0, region.left)];
  const valuesPerRow = scaled.width * channels;
  for (let y = 0; y < scaled.height; y++) {
    pixels.set(scaled.pixels.subarray(y * valuesPerRow, (y + 1) * valuesPerRow), ((top + y) * width + left) * channels);
  }
  return { height, width, channels, pixels };
}
