import type { Feed } from '../backends/runtime/session.js';
import { formatCount, formatPercent } from '../common/format.js';
import { encodeWav } from '../data/audio/wav.js';
import { encodeImageDataUrl } from '../data/images/decode.js';
import { tensorToImage } from '../data/images/images.js';
import type { OpenedData } from '../data/open.js';
import type { Box, Mask, Point, Visualization } from '../evaluation/tasks/task.js';

/** One model's answer, ready for a page. */
export interface Drawn {
  words: string;
  boxes?: (Box & { name: string })[];
  /** Keypoints and confident cells, as shares of the picture. */
  marks?: { place: Point; label: number }[];
  /** A picture to lay over the input, or to show in its place. */
  overlay?: string;
  picture?: string;
  sound?: string;
}

const SIDE = 320;
const MOST_LISTED = 4;
const MOST_BOXES = 40;
const MOST_MARKS = 400;
const MOST_TOKENS = 40;
/** They stay apart for most kinds of colour blindness. */
const COLOURS = [
  [0, 158, 255],
  [255, 159, 0],
  [0, 200, 130],
  [240, 228, 66],
  [230, 110, 180],
  [213, 94, 0],
];
const MASK_OPACITY = 150;

export const colourOf = (label: number): number[] => COLOURS[Math.abs(label) % COLOURS.length];

export async function drawInput(
  feed: Feed,
  { preparation, imageInputName }: OpenedData,
): Promise<{ url: string; height: number; width: number } | undefined> {
  if (!preparation.preprocessing || imageInputName === undefined) return undefined;
  const picture = tensorToImage(feed[imageInputName], preparation.preprocessing);
  return { url: await encodeImageDataUrl(picture, SIDE), height: picture.height, width: picture.width };
}

const listed = (texts: readonly string[]): string =>
  texts.slice(0, MOST_LISTED).join(', ') + (texts.length > MOST_LISTED ? ', …' : '');

async function drawMask({ classes, height, width }: Mask): Promise<Drawn> {
  const pixels = new Uint8Array(4 * classes.length);
  let covered = 0;
  for (const [at, label] of classes.entries()) {
    if (!label) continue;
    pixels.set([...colourOf(label - 1), MASK_OPACITY], 4 * at);
    covered++;
  }
  return {
    words: `${formatPercent((100 * covered) / classes.length)} of the picture`,
    overlay: await encodeImageDataUrl({ height, width, channels: 4, pixels }, SIDE),
  };
}

/** What turns an answer's numbers into a person's words. */
export interface Legend {
  classes?: readonly string[];
  /** The height and width of the model's picture. */
  size?: readonly number[];
  /** The tokens of the model's text, and the way back from tokens to text. */
  ids?: readonly number[];
  decode?(ids: readonly number[]): string;
}

const nameOf = (label: number, { classes }: Legend): string =>
  classes?.[label]?.replace(/^n\d{8},? /, '').split(',')[0] ?? `class ${label}`;

function wordsFor(answer: Visualization, naming: Legend): string | undefined {
  const { classes, ids, decode } = naming;
  const scored = answer.boxes ?? answer.cells;
  if (scored) {
    const found = listed(scored.map(({ label, score }) => `${nameOf(label, naming)} (${score.toFixed(2)})`));
    return scored.length
      ? `${formatCount(scored.length, answer.boxes ? 'detection' : 'confident score')}: ${found}`
      : 'nothing';
  }
  if (answer.text !== undefined) return answer.text.trim() || 'nothing';
  if (answer.audio) return `${(answer.audio.wave.length / answer.audio.rate).toFixed(2)} s`;
  if (answer.characters) {
    // A file of characters does not list the blank that comes before them.
    const first = classes?.[0] === '' ? 0 : 1;
    return classes
      ? answer.characters.map((label) => classes[label - first] ?? ' ').join('')
      : `characters ${answer.characters.join(' ')}`;
  }
  if (answer.tokenSpans) {
    const runs = answer.tokenSpans.map(({ first, last, label }) => {
      const text = ids && decode ? decode(ids.slice(first, last + 1)) : `tokens ${first} to ${last}`;
      return label === undefined ? text : `${text} (${nameOf(label, naming)})`;
    });
    return runs.slice(0, MOST_TOKENS).join(', ') || 'nothing';
  }
  if (answer.tokens)
    return answer.tokens
      .slice(0, MOST_TOKENS)
      .map((id) => decode?.([id]) ?? id)
      .join('·');
  if (answer.classes) return listed(answer.classes.map((label) => nameOf(label, naming))) || 'nothing';
  return answer.points ? formatCount(answer.points.length, 'keypoint') : answer.value?.toPrecision(4);
}

/** Pixels or shares, as shares. */
export function asShares(points: readonly Point[], [height, width]: readonly number[] = [1, 1]): readonly Point[] {
  return points.every(([x, y]) => x < 2 && y < 2) ? points : points.map(([x, y]) => [x / width, y / height]);
}

function marksOf(
  { boxes = [], cells = [], points = [] }: Visualization,
  { size }: Legend,
): NonNullable<Drawn['marks']> {
  const placed = (places: readonly Point[], label: number): NonNullable<Drawn['marks']> =>
    asShares(places, size).map((place) => ({ place, label }));
  return [
    ...placed(points, 0),
    ...boxes.slice(0, MOST_BOXES).flatMap((box) => placed(box.points ?? [], box.label)),
    ...cells.flatMap(({ place, label }) => (place ? [{ place, label }] : [])),
  ].slice(0, MOST_MARKS);
}

export async function drawAnswer(answer: Visualization, naming: Legend): Promise<Drawn> {
  const mask = answer.mask && (await drawMask(answer.mask));
  const marks = marksOf(answer, naming);
  return {
    words: wordsFor(answer, naming) ?? mask?.words ?? '',
    overlay: mask?.overlay,
    picture: answer.image && (await encodeImageDataUrl(answer.image, SIDE)),
    sound:
      answer.audio && `data:audio/wav;base64,${encodeWav(answer.audio.wave, answer.audio.rate).toString('base64')}`,
    boxes: answer.boxes?.slice(0, MOST_BOXES).map((box) => ({ ...box, name: nameOf(box.label, naming) })),
    marks: marks.length ? marks : undefined,
  };
}
