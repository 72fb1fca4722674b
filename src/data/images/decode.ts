/**
 * Decodes image files to the pixels that Pillow or OpenCV would give, and encodes images for the HTML report. The
 * `sharp` library does the work, except that `bmp-ts` decodes BMP.
 */

import { readFileSync } from 'node:fs';
import { decode as decodeBmp } from 'bmp-ts';
import type { Sharp } from 'sharp';
import { asFloats, elementsFromBytes } from '../../ir/graph/tensor.js';
import { detectFileType } from '../files/file-type.js';
import type { RasterImage } from './resize.js';

/** The largest image that is decoded, which guards against decompression bombs. */
const MAX_PIXELS = 2 ** 28;
const MAX_UINT16 = 65535;
/**
 * A very large image is resized in two steps: quickly by sharp, to this many times the needed size, and then by the
 * slower resampler that matches Pillow. Empirical: a higher factor is closer to Pillow, but slower.
 */
const PRE_SHRINK_SIZE_FACTOR = 3;

/** The formats that sharp may decode. It also reads others, such as SVG, which are not samples. */
const SUPPORTED_SHARP_TYPES = ['jpg', 'png', 'apng', 'webp', 'tif', 'gif', 'avif'];

/** Byte offsets in a BMP file's header. The height is negative if the rows are stored from the top. */
const BMP_WIDTH_OFFSET = 18;
const BMP_HEIGHT_OFFSET = 22;

function createTooLargeError(width: number, height: number): Error {
  return new Error(`it has ${width}x${height} pixels, over the limit of ${MAX_PIXELS.toLocaleString('en')}`);
}

/** Opens an image in the format that its contents show, and throws if that format is unsupported. */
async function openImage(path: string): Promise<Sharp> {
  const { default: sharp } = await import('sharp');
  const bytes = readFileSync(path);
  const type = await detectFileType(bytes);
  if (type && SUPPORTED_SHARP_TYPES.includes(type)) {
    return sharp(bytes, { autoOrient: true, ignoreIcc: true, failOn: 'error', limitInputPixels: false });
  }
  if (type === 'heic') throw new Error('it is a HEIC image, whatever its name. Convert it to JPEG');
  if (type !== 'bmp') throw new Error(bytes.length ? 'it is not an image' : 'it is empty');
  const width = Math.abs(bytes.readInt32LE(BMP_WIDTH_OFFSET));
  const height = Math.abs(bytes.readInt32LE(BMP_HEIGHT_OFFSET));
  if (width * height > MAX_PIXELS) throw createTooLargeError(width, height);
  const { data } = decodeBmp(bytes, { toRGBA: true, maxResolutionInMP: MAX_PIXELS / 1e6 });
  return sharp(data, { raw: { width, height, channels: 4 }, limitInputPixels: false });
}

/** Converts CMYK to RGB with the simple formula of Pillow and OpenCV. sharp would apply a printer's colour profile. */
function cmykToRgb(rasterImage: RasterImage, bytesPerPixel: number): RasterImage {
  const pixels = new Uint8Array(rasterImage.width * rasterImage.height * 3);
  for (let target = 0, source = 0; target < pixels.length; source += bytesPerPixel) {
    const brightness = (255 - rasterImage.pixels[source + 3]) / 255;
    for (let c = 0; c < 3; c++) pixels[target++] = (255 - rasterImage.pixels[source + c]) * brightness + 0.5;
  }
  return { ...rasterImage, channels: 3, pixels };
}

/**
 * Decodes a TIFF of floats or of signed or 32-bit integers. These have no white level, so the stored values are kept:
 * they are only multiplied by 255, which preprocessing divides out again.
 */
async function decodeAsFloats(image: Sharp, isGrey: boolean): Promise<RasterImage> {
  const space = isGrey ? 'b-w' : 'srgb';
  const { data, info } = await image
    .pipelineColourspace(space)
    .toColourspace(space)
    .raw({ depth: 'float' })
    .toBuffer({ resolveWithObject: true });
  const values = asFloats({ type: 'float32', data: elementsFromBytes('float32', data) });
  if (!values.every(Number.isFinite)) throw new Error('it holds NaN or infinity');
  const pixels = new Float32Array(3 * info.width * info.height).map(
    (_, i) => 255 * values[Math.floor(i / 3) * info.channels + (isGrey ? 0 : i % 3)],
  );
  return { width: info.width, height: info.height, channels: 3, pixels };
}

/** Decodes a 16-bit image to floats in 0..`whiteLevel`, so that resizing and normalizing lose no precision. */
async function decodeSixteenBits(image: Sharp, whiteLevel: number): Promise<RasterImage> {
  const { data, info } = await image
    .removeAlpha()
    .toColourspace('rgb16')
    .raw({ depth: 'ushort' })
    .toBuffer({ resolveWithObject: true });
  const levels = new Uint16Array(new Uint8Array(data).buffer);
  const pixels = new Float32Array(levels).map((level) => (level * whiteLevel) / MAX_UINT16);
  return { width: info.width, height: info.height, channels: info.channels, pixels };
}

/**
 * Decodes an image to RGB, applying its EXIF orientation, dropping alpha and ignoring any colour profile.
 *
 * @param getScaledSize Returns the [height, width] that the caller will resize to, so a large image can shrink early.
 * @param keeps16BitRange Leaves a 16-bit image in 0..65535, instead of scaling it to 0..255.
 */
export async function decodeImage(
  path: string,
  getScaledSize: (height: number, width: number) => number[],
  keeps16BitRange = false,
): Promise<RasterImage> {
  let image = await openImage(path);
  const { autoOrient: uprightSize, space, hasAlpha, depth, channels } = await image.metadata();
  if (uprightSize.width * uprightSize.height > MAX_PIXELS)
    throw createTooLargeError(uprightSize.width, uprightSize.height);
  if (depth !== 'uchar' && depth !== 'ushort') return decodeAsFloats(image, channels < 3);
  const [height, width] = getScaledSize(uprightSize.height, uprightSize.width).map(
    (size) => size * PRE_SHRINK_SIZE_FACTOR,
  );
  // The quick pre-shrink by sharp is done only if it shrinks each side by a factor above 2.
  // An image with alpha is not shrunk, because sharp would premultiply its colours.
  if (!hasAlpha && uprightSize.height > 2 * height && uprightSize.width > 2 * width) {
    image = image.resize(width, height, { fit: 'fill' });
  }
  if (depth === 'ushort' && space !== 'cmyk') return decodeSixteenBits(image, keeps16BitRange ? MAX_UINT16 : 255);
  image =
    space === 'cmyk'
      ? image.pipelineColourspace('cmyk').toColourspace('cmyk')
      : image.removeAlpha().toColourspace('srgb');
  const { data, info } = await image.raw().toBuffer({ resolveWithObject: true });
  const rasterImage = { width: info.width, height: info.height, channels: info.channels, pixels: data };
  return space === 'cmyk' ? cmykToRgb(rasterImage, info.channels) : rasterImage;
}

/** Encodes an image as a data URL, at most `maxSide` pixels on each side. It is PNG with alpha, and JPEG without. */
export async function encodeImageDataUrl(
  { width, height, channels, pixels }: RasterImage,
  maxSide: number,
): Promise<string> {
  const { default: sharp } = await import('sharp');
  const raw = { width, height, channels: channels === 4 ? 4 : channels === 1 ? 1 : 3 } as const;
  const image = sharp(Uint8ClampedArray.from(pixels), { raw }).resize(maxSide, maxSide, {
    fit: 'inside',
    withoutEnlargement: true,
  });
  const format = channels === 4 ? 'png' : 'jpeg';
  return `data:image/${format};base64,${(await image.toFormat(format).toBuffer()).toString('base64')}`;
}
