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
import { fitImage, pixelsLike, type RasterImage, scaledSize } from './resize.js';

/** Pictures beyond this wait on the disk, so that memory stays flat for a large set. */
const CACHE_BYTES = 2 ** 24;
/** The disk is spared too, once a set is this large. */
const DISK_BYTES = 2 ** 30;

function toGrey(picture: RasterImage): RasterImage {
  const { pixels: rgb } = picture;
  const [pixels, rounding] = pixelsLike(rgb, rgb.length / 3);
  for (let i = 0; i < pixels.length; i++)
    pixels[i] = 0.299 * rgb[3 * i] + 0.587 * rgb[3 * i + 1] + 0.114 * rgb[3 * i + 2] + rounding;
  return { ...picture, channels: 1, pixels };
}

/** Rounds raw pixels for an integer input. Bicubic resizing overshoots, which must not wrap around. */
function roundedPixels(levels: Float32Array, type: ElementType): Float32Array {
  const max = type === 'uint8' ? 255 : 65535;
  return levels.map((level) => Math.min(max, Math.max(0, Math.round(level))));
}

function toTensor(
  { pixels, height, width, channels }: RasterImage,
  input: Value,
  preprocessing: Preprocessing,
): TensorData {
  const { mean, std, bgr, layout } = preprocessing;
  const area = height * width;
  const planar = layout === 'NCHW';
  const type = inputType(input);
  const floats = new Float32Array(pixels.length);
  for (let c = 0; c < channels; c++) {
    const scale = 1 / (255 * std[c]);
    const shift = -mean[c] / std[c];
    const from = bgr ? channels - 1 - c : c;
    const [start, stride] = planar ? [c * area, 1] : [c, channels];
    for (let i = 0; i < area; i++) floats[start + i * stride] = pixels[i * channels + from] * scale + shift;
  }
  const dims = planar ? [channels, height, width] : [height, width, channels];
  const data =
    type === 'float32' ? floats : castValues(type, type.startsWith('float') ? floats : roundedPixels(floats, type));
  return { type, dims: input.declared?.dims?.length === 3 ? dims : [1, ...dims], data };
}

/** Each picture is decoded and resized once. */
export function openImageItems(
  files: readonly SampleFile[],
  input: Value,
  preprocessing: Preprocessing,
  scratch: Scratch,
): DatasetItem[] {
  const folder = once(() => scratch.folder());
  // An integer input takes raw pixels, which are 16-bit counts if they fit.
  const takesCounts = /^u?int(16|32|64)$/.test(inputType(input));
  let bytes = 0;
  const keep = async (picture: RasterImage, index: number): Promise<(() => RasterImage) | undefined> => {
    bytes += picture.pixels.byteLength;
    if (bytes <= CACHE_BYTES) return () => picture;
    if (bytes > DISK_BYTES) return undefined;
    try {
      const path = join(await folder(), String(index));
      writeFileSync(path, serialize(picture));
      return () => deserialize(readFileSync(path));
    } catch {
      // With no room for it, it is decoded again.
      return undefined;
    }
  };
  return files.map(({ name, path }, index) => {
    let kept: (() => RasterImage) | undefined;
    const read = async (): Promise<RasterImage> => {
      const decoded = await decodeImage(path, (height, width) => scaledSize(height, width, preprocessing), takesCounts);
      const picture = fitImage(preprocessing.channels === 1 ? toGrey(decoded) : decoded, preprocessing);
      kept = await keep(picture, index);
      return picture;
    };
    return { name, load: async () => ({ [input.name]: toTensor(kept?.() ?? (await read()), input, preprocessing) }) };
  });
}

/** The first picture of an input, as the model saw it. */
export function tensorToImage(
  tensor: TensorData,
  { size: [height, width], layout, channels, mean, std, bgr }: Preprocessing,
): RasterImage {
  const values = asFloats(tensor);
  const area = height * width;
  const pixels = new Float32Array(area * channels).map((_, at) => {
    const c = bgr ? channels - 1 - (at % channels) : at % channels;
    const pixel = Math.floor(at / channels);
    return 255 * (values[layout === 'NCHW' ? c * area + pixel : pixel * channels + c] * std[c] + mean[c]);
  });
  return { width, height, channels, pixels };
}
