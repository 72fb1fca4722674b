import type { Choice } from '../../common/api/choices.js';
import type { Preprocessing } from '../../common/api/measures.js';

/** Interleaved channels, as levels of which 255 is white. Floats may lie between those, and beyond them. */
export interface RasterImage {
  width: number;
  height: number;
  channels: number;
  pixels: Uint8Array | Float32Array;
}

/** New pixels of the same kind, and what to add to a level so that storing it there rounds it. */
export function pixelsLike(pixels: RasterImage['pixels'], count: number): [RasterImage['pixels'], number] {
  return pixels instanceof Float32Array ? [new Float32Array(count), 0] : [new Uint8Array(count), 0.5];
}

/** One axis of a resize: its new length, and the part of that to keep. */
interface Window {
  length: number;
  from: number;
  count: number;
  filter: Choice<'filter'>;
}

const LETTERBOX_GREY = 114;
const LINE_GREY = 128;

/** Pillow's filters, which widen as the image shrinks. None of sharp's is the same. */
const FILTERS = {
  bilinear: { reach: 1, at: (x: number): number => Math.max(0, 1 - x) },
  // Keys' cubic, with a = -0.5.
  bicubic: {
    reach: 2,
    at: (x: number): number => (x < 1 ? 1.5 * x ** 3 - 2.5 * x ** 2 + 1 : -0.5 * (x - 1) * Math.min(0, x - 2) ** 2),
  },
};

function filterTaps(
  source: number,
  { length, from, count, filter }: Window,
): { first: number; weights: Float32Array }[] {
  const step = source / length;
  const widening = Math.max(1, step);
  const { reach, at } = FILTERS[filter];
  return Array.from({ length: count }, (_, i) => {
    const centre = (from + i + 0.5) * step;
    const first = Math.max(0, Math.floor(centre - reach * widening + 0.5));
    const weights = new Float32Array(Math.min(source, Math.floor(centre + reach * widening + 0.5)) - first);
    let total = 0;
    for (let k = 0; k < weights.length; k++) {
      weights[k] = at(Math.abs(first + k + 0.5 - centre) / widening);
      total += weights[k];
    }
    for (let k = 0; k < weights.length; k++) weights[k] /= total;
    return { first, weights };
  });
}

/** Resamples the rows and writes them as columns, so that two calls resize both axes. */
function resampleRows({ width, height, channels, pixels }: RasterImage, window: Window): RasterImage {
  const taps = filterTaps(width, window);

  const [result, rounding] = pixelsLike(pixels, window.count * height * channels);
  const level = (sum: number): number => (rounding && sum < 0 ? 0 : rounding && sum > 255 ? 255 : sum);
  // A grey picture takes the same path, with its one channel read three times.
  const [green, blue] = channels === 3 ? [1, 2] : [0, 0];
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < taps.length; x++) {
      const { first, weights } = taps[x];
      let r = rounding;
      let g = rounding;
      let b = rounding;
      for (let k = 0, at = (y * width + first) * channels; k < weights.length; k++, at += channels) {
        const weight = weights[k];
        r += weight * pixels[at];
        g += weight * pixels[at + green];
        b += weight * pixels[at + blue];
      }
      const to = (x * height + y) * channels;
      result[to] = level(r);
      result[to + green] = level(g);
      result[to + blue] = level(b);
    }
  }
  return { width: height, height: window.count, channels, pixels: result };
}

/** Halves go to the even neighbour, as in Python, where the pipelines that we match are written. */
function roundSize(size: number): number {
  return Math.max(1, size % 1 === 0.5 ? 2 * Math.round(size / 2) : Math.round(size));
}

/** The height and width that an image is scaled to, before any crop or padding. */
export function scaledSize(height: number, width: number, { size, resize, cropFraction }: Preprocessing): number[] {
  if (resize === 'stretch') return size;
  if (resize === 'squash') return size.map((side) => roundSize(side / cropFraction));
  if (resize === 'line') return [size[0], Math.min(size[1], Math.ceil((size[0] * width) / height))];
  const scale =
    resize === 'crop'
      ? Math.max(roundSize(size[0] / cropFraction) / height, roundSize(size[1] / cropFraction) / width)
      : Math.min(size[0] / height, size[1] / width);
  return [roundSize(height * scale), roundSize(width * scale)];
}

export function fitImage(picture: RasterImage, preprocessing: Preprocessing): RasterImage {
  const [height, width] = preprocessing.size;
  const [rows, columns] = scaledSize(picture.height, picture.width, preprocessing).map((length, axis): Window => {
    const count = Math.min(length, preprocessing.size[axis]);
    return { length, count, from: Math.floor((length - count) / 2), filter: preprocessing.filter ?? 'bilinear' };
  });
  const scaled = resampleRows(resampleRows(picture, columns), rows);
  if (scaled.height === height && scaled.width === width) return scaled;
  const { channels } = picture;
  const { resize, fill = [resize === 'line' ? LINE_GREY : LETTERBOX_GREY] } = preprocessing;
  const [pixels] = pixelsLike(scaled.pixels, height * width * channels);
  for (let at = 0; at < pixels.length; at++) pixels[at] = fill[(at % channels) % fill.length];
  const top = resize === 'corner' ? 0 : (height - scaled.height) >> 1;
  const left = resize === 'corner' || resize === 'line' ? 0 : (width - scaled.width) >> 1;
  const stride = scaled.width * channels;
  for (let y = 0; y < scaled.height; y++) {
    pixels.set(scaled.pixels.subarray(y * stride, (y + 1) * stride), ((top + y) * width + left) * channels);
  }
  return { height, width, channels, pixels };
}
