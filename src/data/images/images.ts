/** Turns image files into data set items: each is decoded, resized and normalized into the model's input tensor. */

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import type { Preprocessing } from '../../common/api/measures.js';
import type { Scratch } from '../../common/files.js';
import { once } from '../../common/once.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, castValues, type ElementType, type TensorData } from '../../ir/graph/tensor.js';
import type { DatasetItem } from '../dataset.js';
import type { SampleFile } from '../files/sources.js';
import { inputType } from '../inputs.js';
import { decodeImage } from './decode.js';
import type { ImageRegion } from './resize.js';
import { allocatePixelsLike, computeScaledSize, fitImage, locateImage, type RasterImage } from './resize.js';

/** The most bytes of resized images that are cached in memory. Further images are cached in temporary files. */
const MEMORY_CACHE_BYTES = 2 ** 24;
/**
 * The most bytes of resized images that are cached in memory and files together. Further images are decoded again on
 * each use.
 */
const TOTAL_CACHE_BYTES = 2 ** 30;

/** Converts RGB to greyscale with the ITU-R BT.601 luma weights, as Pillow does. */
function toGrey(image: RasterImage): RasterImage {
  const { pixels: rgb } = image;
  const [pixels, roundingOffset] = allocatePixelsLike(rgb, rgb.length / 3);
  for (let i = 0; i < pixels.length; i++)
    pixels[i] = 0.299 * rgb[3 * i] + 0.587 * rgb[3 * i + 1] + 0.114 * rgb[3 * i + 2] + roundingOffset;
  return { ...image, channels: 1, pixels };
}

/**
 * Rounds raw pixels for an integer input. Bicubic resizing can leave the type's range, so values are clamped before the
 * cast could wrap them.
 */
function roundAndClampPixels(pixels: Float32Array, type: ElementType): Float32Array {
  const max = type === 'uint8' ? 255 : 65535;
  return pixels.map((value) => Math.min(max, Math.max(0, Math.round(value))));
}

/** Normalizes a resized image, and converts it to the input's layout, channel order and element type. */
function toTensor(
  { pixels, height, width, channels }: RasterImage,
  input: Value,
  preprocessing: Preprocessing,
): TensorData {
  const { mean, std, bgr, layout } = preprocessing;
  const area = height * width;
  const isChannelsFirst = layout === 'NCHW';
  const type = inputType(input);
  const floats = new Float32Array(pixels.length);
  for (let c = 0; c < channels; c++) {
    const scale = 1 / (255 * std[c]);
    const shift = -mean[c] / std[c];
    const sourceChannel = bgr ? channels - 1 - c : c;
    const [start, stride] = isChannelsFirst ? [c * area, 1] : [c, channels];
    for (let i = 0; i < area; i++) floats[start + i * stride] = pixels[i * channels + sourceChannel] * scale + shift;
  }
  const dims = isChannelsFirst ? [channels, height, width] : [height, width, channels];
  const data =
    type === 'float32'
      ? floats
      : castValues(type, type.startsWith('float') ? floats : roundAndClampPixels(floats, type));
  return { type, dims: input.declared?.dims?.length === 3 ? dims : [1, ...dims], data };
}

/**
 * Returns a function that reads a cached image from its file. Closures in one scope share their captured variables, so
 * one that was made beside the decoded image would keep that image in memory.
 */
const createFileLoader = (path: string) => (): RasterImage => deserialize(readFileSync(path));

/**
 * Creates a lazily loaded item for each image. Resized images are cached, as calibration reads them repeatedly.
 * `scratch` provides the temporary folder for the cache files.
 *
 * @returns The items, and by name where each image that has been loaded lies in the model's input.
 */
export function openImageItems(
  files: readonly SampleFile[],
  input: Value,
  preprocessing: Preprocessing,
  scratch: Scratch,
): { items: DatasetItem[]; imageRegions: ReadonlyMap<string, ImageRegion> } {
  const folder = once(() => scratch.createFolder());
  // An integer input takes raw pixels. If it is wide enough, 16-bit images keep their full range.
  const keeps16BitRange = /^u?int(16|32|64)$/.test(inputType(input));
  let totalBytes = 0;
  /** Caches an image, and returns a function that retrieves it. Returns undefined if there is no room. */
  const cacheImage = async (image: RasterImage, index: number): Promise<(() => RasterImage) | undefined> => {
    totalBytes += image.pixels.byteLength;
    if (totalBytes <= MEMORY_CACHE_BYTES) return () => image;
    if (totalBytes > TOTAL_CACHE_BYTES) return undefined;
    try {
      const path = join(await folder(), String(index));
      writeFileSync(path, serialize(image));
      return createFileLoader(path);
    } catch {
      // If the disk is full, the image is decoded again when it is needed.
      return undefined;
    }
  };
  const imageRegions = new Map<string, ImageRegion>();
  const items = files.map(({ name, path }, index): DatasetItem => {
    let loadCached: (() => RasterImage) | undefined;
    const decodeAndCache = async (): Promise<RasterImage> => {
      const decoded = await decodeImage(
        path,
        (height, width) => computeScaledSize(height, width, preprocessing),
        keeps16BitRange,
      );
      const image = fitImage(preprocessing.channels === 1 ? toGrey(decoded) : decoded, preprocessing);
      imageRegions.set(name, locateImage(decoded.height, decoded.width, preprocessing));
      loadCached = await cacheImage(image, index);
      return image;
    };
    return {
      name,
      load: async () => ({ [input.name]: toTensor(loadCached?.() ?? (await decodeAndCache()), input, preprocessing) }),
    };
  });
  return { items, imageRegions };
}

/** Undoes the normalization of the first image in an input tensor, to show what the model saw. */
export function tensorToImage(
  tensor: TensorData,
  { size: [height, width], layout, channels, mean, std, bgr }: Preprocessing,
): RasterImage {
  const values = asFloats(tensor);
  const area = height * width;
  const pixels = new Float32Array(area * channels).map((_, index) => {
    const c = bgr ? channels - 1 - (index % channels) : index % channels;
    const pixel = Math.floor(index / channels);
    return 255 * (values[layout === 'NCHW' ? c * area + pixel : pixel * channels + c] * std[c] + mean[c]);
  });
  return { width, height, channels, pixels };
}
