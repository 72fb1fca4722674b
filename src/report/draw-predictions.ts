/**
 * Converts a model's input and its prediction on one sample to what a report shows: captions, shapes and data URLs.
 * Throughout, a `label` is a numeric class id.
 */

import type { NamedTensors } from '../backends/runtime/session.js';
import { formatCount, formatPercent } from '../common/format.js';
import { encodeWav } from '../data/audio/wav.js';
import { encodeImageDataUrl } from '../data/images/decode.js';
import { tensorToImage } from '../data/images/images.js';
import type { OpenedData } from '../data/open.js';
import type { Box, Mask, Point, Visualization } from '../evaluation/tasks/task.js';

/** A dot on the input image. Its position is a fraction of the width and height, and its class selects its colour. */
interface Dot {
  position: Point;
  classId: number;
}

/** One model's prediction on one sample, ready for a page. */
export interface DrawnPrediction {
  caption: string;
  /** Detections, each with its class name. */
  boxes?: (Box & { name: string })[];
  /** Keypoints, and the centers of the grid cells that have a high score in a detector's undecoded output. */
  dots?: Dot[];
  /** A translucent mask to lay over the input. */
  overlayUrl?: string;
  /** An output image to show in place of the input. */
  imageUrl?: string;
  audioUrl?: string;
}

/** A preprocessed input image. The sizes are those of the model's input, in pixels. */
export interface DrawnInput {
  url: string;
  height: number;
  width: number;
}

/** What is needed to turn a prediction's ids and coordinates into names and positions. */
export interface PredictionContext {
  classNames?: readonly string[];
  /** The height and width of the model's input image. */
  imageSize?: readonly number[];
  /** The token ids of the input text. */
  inputTokenIds?: readonly number[];
  decodeTokens?(ids: readonly number[]): string;
}

// These limits keep a report small and legible.
const MAX_THUMBNAIL_SIDE_PIXELS = 320;
const MAX_CAPTION_ITEMS = 4;
const MAX_BOXES = 40;
const MAX_DOTS = 400;
const MAX_TOKENS = 40;
const MAX_TOKEN_SPANS = 40;

/** RGB colours that stay distinct for most kinds of colour blindness. */
const CLASS_COLOURS = [
  [0, 158, 255],
  [255, 159, 0],
  [0, 200, 130],
  [240, 228, 66],
  [230, 110, 180],
  [213, 94, 0],
];
/** A mask's alpha, from 0 to 255. */
const MASK_ALPHA = 150;
/**
 * Coordinates that are all below this are normalized to 0..1, and may exceed 1 where a box extends past the image.
 * Otherwise they are in pixels.
 */
export const MAX_NORMALIZED_COORDINATE = 2;

/** Returns the RGB colour of a class id. */
export const getClassColour = (label: number): number[] => CLASS_COLOURS[Math.abs(label) % CLASS_COLOURS.length];

/** Draws a sample's input tensor as an image. Returns undefined unless the samples are images. */
export async function drawInput(
  feed: NamedTensors,
  { preparation, imageInputName }: OpenedData,
): Promise<DrawnInput | undefined> {
  if (!preparation.preprocessing || imageInputName === undefined) return undefined;
  const image = tensorToImage(feed[imageInputName], preparation.preprocessing);
  return { url: await encodeImageDataUrl(image, MAX_THUMBNAIL_SIDE_PIXELS), height: image.height, width: image.width };
}

async function drawMask({ classes, height, width }: Mask): Promise<DrawnPrediction> {
  const rgba = new Uint8Array(4 * classes.length);
  let foregroundPixels = 0;
  for (const [pixel, label] of classes.entries()) {
    // Class 0 is the background, and stays transparent.
    if (!label) continue;
    rgba.set([...getClassColour(label - 1), MASK_ALPHA], 4 * pixel);
    foregroundPixels++;
  }
  return {
    caption: `${formatPercent((100 * foregroundPixels) / classes.length)} of the image`,
    overlayUrl: await encodeImageDataUrl({ height, width, channels: 4, pixels: rgba }, MAX_THUMBNAIL_SIDE_PIXELS),
  };
}

const joinCaptionItems = (items: readonly string[]): string =>
  items.slice(0, MAX_CAPTION_ITEMS).join(', ') + (items.length > MAX_CAPTION_ITEMS ? ', …' : '');

/** Returns a class's short name. ImageNet's "n01440764 tench, Tinca tinca" becomes "tench". */
export function getClassName(label: number, { classNames }: PredictionContext): string {
  return classNames?.[label]?.replace(/^n\d{8},? /, '').split(',')[0] ?? `class ${label}`;
}

/** Spells out the class ids of a CTC text recognizer. */
function describeCharacters(labels: readonly number[], { classNames: alphabet }: PredictionContext): string {
  if (!alphabet) return `characters ${labels.join(' ')}`;
  // Class 0 is the CTC blank, which an alphabet file usually does not list.
  const firstLabel = alphabet[0] === '' ? 0 : 1;
  return labels.map((label) => alphabet[label - firstLabel] ?? ' ').join('');
}

/** Quotes spans of the input text, such as named entities, each with its tag if it has one. */
function describeTokenSpans(spans: NonNullable<Visualization['tokenSpans']>, context: PredictionContext): string {
  const { inputTokenIds, decodeTokens } = context;
  const quotes = spans.map(({ first, last, label }) => {
    const text =
      inputTokenIds && decodeTokens ? decodeTokens(inputTokenIds.slice(first, last + 1)) : `tokens ${first} to ${last}`;
    return label === undefined ? text : `${text} (${getClassName(label, context)})`;
  });
  return quotes.slice(0, MAX_TOKEN_SPANS).join(', ') || 'nothing';
}

/** Writes a prediction's caption. Returns undefined for one that has only a mask or an image. */
function describePrediction(prediction: Visualization, context: PredictionContext): string | undefined {
  const { boxes, cells, text, audio, characters, tokenSpans, tokens, classes, points, value } = prediction;
  // `cells` are the high-scoring grid cells of a detector whose output is not yet decoded into boxes.
  const scored = boxes ?? cells;
  if (scored) {
    if (!scored.length) return 'nothing';
    const items = scored.map(({ label, score }) => `${getClassName(label, context)} (${score.toFixed(2)})`);
    return `${formatCount(scored.length, boxes ? 'detection' : 'confident score')}: ${joinCaptionItems(items)}`;
  }
  if (text !== undefined) return text.trim() || 'nothing';
  if (audio) return `${(audio.wave.length / audio.rate).toFixed(2)} s`;
  if (characters) return describeCharacters(characters, context);
  if (tokenSpans) return describeTokenSpans(tokenSpans, context);
  if (tokens)
    return tokens
      .slice(0, MAX_TOKENS)
      .map((id) => context.decodeTokens?.([id]) ?? id)
      .join('·');
  if (classes) return joinCaptionItems(classes.map((label) => getClassName(label, context))) || 'nothing';
  return points ? formatCount(points.length, 'keypoint') : value?.toPrecision(4);
}

/** Converts points in pixels to fractions of the image's width and height. Normalized points are returned as they are. */
export function normalizePoints(
  points: readonly Point[],
  [height, width]: readonly number[] = [1, 1],
): readonly Point[] {
  const isNormalized = points.flat().every((coordinate) => coordinate < MAX_NORMALIZED_COORDINATE);
  return isNormalized ? points : points.map(([x, y]) => [x / width, y / height]);
}

function listDots({ boxes = [], cells = [], points = [] }: Visualization, { imageSize }: PredictionContext): Dot[] {
  const toDots = (keypoints: readonly Point[], label: number): Dot[] =>
    normalizePoints(keypoints, imageSize).map((position) => ({ position, classId: label }));
  return [
    ...toDots(points, 0),
    ...boxes.slice(0, MAX_BOXES).flatMap((box) => toDots(box.points ?? [], box.label)),
    // `place` is a cell's center, already normalized. It is absent if the grid's shape is unknown.
    ...cells.flatMap(({ place, label }) => (place ? [{ position: place, classId: label }] : [])),
  ].slice(0, MAX_DOTS);
}

/** Converts one model's prediction on one sample for a page. */
export async function drawPrediction(prediction: Visualization, context: PredictionContext): Promise<DrawnPrediction> {
  const { mask, image, audio, boxes } = prediction;
  const drawnMask = mask && (await drawMask(mask));
  const dots = listDots(prediction, context);
  return {
    caption: describePrediction(prediction, context) ?? drawnMask?.caption ?? '',
    overlayUrl: drawnMask?.overlayUrl,
    imageUrl: image && (await encodeImageDataUrl(image, MAX_THUMBNAIL_SIDE_PIXELS)),
    audioUrl: audio && `data:audio/wav;base64,${encodeWav(audio.wave, audio.rate).toString('base64')}`,
    boxes: boxes?.slice(0, MAX_BOXES).map((box) => ({ ...box, name: getClassName(box.label, context) })),
    dots: dots.length ? dots : undefined,
  };
}
