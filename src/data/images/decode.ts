import { readFileSync } from 'node:fs';
import { decode as decodeBmp } from 'bmp-ts';
import type { Sharp } from 'sharp';
import { asFloats, elementsFromBytes } from '../../ir/graph/tensor.js';
import { detectFileType } from '../files/file-type.js';
import type { RasterImage } from './resize.js';

const MAX_PIXELS = 2 ** 28;
const MAX_UINT16 = 65535;
/** Beyond this many times the size needed, sharp shrinks first: far faster, and too fine to show in the result. */
const OVERSAMPLING = 3;

/** sharp reads other formats too, such as SVG, which are no samples. */
const SHARP_TYPES = ['jpg', 'png', 'apng', 'webp', 'tif', 'gif', 'avif'];

function tooLarge(width: number, height: number): Error {
  return new Error(`it has ${width}x${height} pixels, over the limit of ${MAX_PIXELS.toLocaleString('en')}`);
}

async function open(path: string): Promise<Sharp> {
  const { default: sharp } = await import('sharp');
  const bytes = readFileSync(path);
  const type = await detectFileType(bytes);
  if (type && SHARP_TYPES.includes(type)) {
    return sharp(bytes, { autoOrient: true, ignoreIcc: true, failOn: 'error', limitInputPixels: false });
  }
  if (type === 'heic') throw new Error('it is a HEIC picture, whatever its name. Convert it to JPEG');
  if (type !== 'bmp') throw new Error(bytes.length ? 'it is not an image' : 'it is empty');
  const width = Math.abs(bytes.readInt32LE(18));
  const height = Math.abs(bytes.readInt32LE(22));
  if (width * height > MAX_PIXELS) throw tooLarge(width, height);
  const { data } = decodeBmp(bytes, { toRGBA: true, maxResolutionInMP: MAX_PIXELS / 1e6 });
  return sharp(data, { raw: { width, height, channels: 4 }, limitInputPixels: false });
}

/** The plain formula that Pillow and OpenCV use. sharp would go through a printer's profile. */
function cmykToRgb(picture: RasterImage, stride: number): RasterImage {
  const pixels = new Uint8Array(picture.width * picture.height * 3);
  for (let i = 0, at = 0; i < pixels.length; at += stride) {
    const white = (255 - picture.pixels[at + 3]) / 255;
    for (let c = 0; c < 3; c++) pixels[i++] = (255 - picture.pixels[at + c]) * white + 0.5;
  }
  return { ...picture, channels: 3, pixels };
}

/** A TIFF of floats, or of signed or wide integers, has no white. Its values stand as they are for those of 0..1. */
async function decodeMeasurements(image: Sharp, grey: boolean): Promise<RasterImage> {
  const space = grey ? 'b-w' : 'srgb';
  const { data, info } = await image
    .pipelineColourspace(space)
    .toColourspace(space)
    .raw({ depth: 'float' })
    .toBuffer({ resolveWithObject: true });
  const values = asFloats({ type: 'float32', data: elementsFromBytes('float32', data) });
  if (!values.every(Number.isFinite)) throw new Error('it holds NaN or infinity');
  const pixels = new Float32Array(3 * info.width * info.height).map(
    (_, i) => 255 * values[Math.floor(i / 3) * info.channels + (grey ? 0 : i % 3)],
  );
  return { width: info.width, height: info.height, channels: 3, pixels };
}

/** Decodes 16-bit samples to fractional levels, so that resizing and normalizing lose none of their precision. */
async function decodeSixteenBits(image: Sharp, white: number): Promise<RasterImage> {
  const { data, info } = await image
    .removeAlpha()
    .toColourspace('rgb16')
    .raw({ depth: 'ushort' })
    .toBuffer({ resolveWithObject: true });
  const counts = new Uint16Array(new Uint8Array(data).buffer);
  const pixels = new Float32Array(counts).map((count) => (count * white) / MAX_UINT16);
  return { width: info.width, height: info.height, channels: info.channels, pixels };
}

/**
 * As upright RGB, with alpha dropped and no colour management.
 *
 * @param keepsCounts Leaves a 16-bit image on its own scale of 0..65535, instead of 0..255.
 */
export async function decodeImage(
  path: string,
  sizeNeeded: (height: number, width: number) => number[],
  keepsCounts = false,
): Promise<RasterImage> {
  let image = await open(path);
  const { autoOrient: upright, space, hasAlpha, depth, channels } = await image.metadata();
  if (upright.width * upright.height > MAX_PIXELS) throw tooLarge(upright.width, upright.height);
  if (depth !== 'uchar' && depth !== 'ushort') return decodeMeasurements(image, channels < 3);
  const [height, width] = sizeNeeded(upright.height, upright.width).map((size) => size * OVERSAMPLING);
  // Resizing would multiply the colours by the alpha.
  if (!hasAlpha && upright.height > 2 * height && upright.width > 2 * width) {
    image = image.resize(width, height, { fit: 'fill' });
  }
  if (depth === 'ushort' && space !== 'cmyk') return decodeSixteenBits(image, keepsCounts ? MAX_UINT16 : 255);
  image =
    space === 'cmyk'
      ? image.pipelineColourspace('cmyk').toColourspace('cmyk')
      : image.removeAlpha().toColourspace('srgb');
  const { data, info } = await image.raw().toBuffer({ resolveWithObject: true });
  const picture = { width: info.width, height: info.height, channels: info.channels, pixels: data };
  return space === 'cmyk' ? cmykToRgb(picture, info.channels) : picture;
}

/** As a data URL, no larger than `side`. A JPEG, unless it has a fourth channel to see through. */
export async function encodeImageDataUrl(
  { width, height, channels, pixels }: RasterImage,
  side: number,
): Promise<string> {
  const { default: sharp } = await import('sharp');
  const raw = { width, height, channels: channels === 4 ? 4 : channels === 1 ? 1 : 3 } as const;
  const image = sharp(Uint8ClampedArray.from(pixels), { raw }).resize(side, side, {
    fit: 'inside',
    withoutEnlargement: true,
  });
  const format = channels === 4 ? 'png' : 'jpeg';
  return `data:image/${format};base64,${(await image.toFormat(format).toBuffer()).toString('base64')}`;
}
