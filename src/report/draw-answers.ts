import type { Data } from '../data/open.js';
import { pictureUrl } from '../data/pictures/decode.js';
import { pictureOf } from '../data/pictures/images.js';
import type { Box, Shown } from '../measure/answers/task.js';
import type { Feed } from '../runtime/session.js';
import { count, percent } from './format.js';

/** One model's answer, ready for a page. */
export interface Drawn {
  words: string;
  boxes?: (Box & { name: string })[];
  /** A picture to lay over the input, or to show in its place. */
  overlay?: string;
  picture?: string;
}

const SIDE = 320;
const MOST_LISTED = 4;
const MOST_BOXES = 40;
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
  { preparation, pictureInput }: Data,
): Promise<{ url: string; height: number; width: number } | undefined> {
  if (!preparation.preprocessing || pictureInput === undefined) return undefined;
  const picture = pictureOf(feed[pictureInput], preparation.preprocessing);
  return { url: await pictureUrl(picture, SIDE), height: picture.height, width: picture.width };
}

const listed = (texts: readonly string[]): string =>
  texts.slice(0, MOST_LISTED).join(', ') + (texts.length > MOST_LISTED ? ', …' : '');

async function drawMask({ mask, height, width }: Extract<Shown, { mask: unknown }>): Promise<Drawn> {
  const pixels = new Uint8Array(4 * mask.length);
  let covered = 0;
  for (const [at, label] of mask.entries()) {
    if (!label) continue;
    pixels.set([...colourOf(label - 1), MASK_OPACITY], 4 * at);
    covered++;
  }
  return {
    words: `${percent((100 * covered) / mask.length)} of the picture`,
    overlay: await pictureUrl({ height, width, channels: 4, pixels }, SIDE),
  };
}

export async function drawAnswer(answer: Shown, classes: readonly string[] | undefined): Promise<Drawn> {
  const nameOf = (label: number): string =>
    classes?.[label]?.replace(/^n\d{8},? /, '').split(',')[0] ?? `class ${label}`;
  if ('mask' in answer) return drawMask(answer);
  if ('picture' in answer) return { words: '', picture: await pictureUrl(answer.picture, SIDE) };
  if ('classes' in answer) return { words: listed(answer.classes.map(nameOf)) };
  if ('characters' in answer) {
    // A file of characters does not list the blank that comes before them.
    const first = classes?.[0] === '' ? 0 : 1;
    return {
      words: classes
        ? answer.characters.map((label) => classes[label - first] ?? ' ').join('')
        : `characters ${answer.characters.join(' ')}`,
    };
  }
  const scored = 'boxes' in answer ? answer.boxes : answer.scores;
  const found = listed(scored.map(({ label, score }) => `${nameOf(label)} (${score.toFixed(2)})`));
  const words = scored.length
    ? `${count(scored.length, 'boxes' in answer ? 'detection' : 'confident score')}: ${found}`
    : 'nothing';
  return {
    words,
    boxes:
      'boxes' in answer
        ? answer.boxes.slice(0, MOST_BOXES).map((box) => ({ ...box, name: nameOf(box.label) }))
        : undefined,
  };
}
