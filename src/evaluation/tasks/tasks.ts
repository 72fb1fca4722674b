import type { Choice } from '../../common/api/choices.js';
import type { TaskAgreement } from '../../common/api/measures.js';
import { sum } from '../../common/math.js';
import { speech } from './audio/speech.js';
import { classes } from './classification/classes.js';
import { embeddings } from './classification/embeddings.js';
import { labels } from './classification/labels.js';
import { matches } from './classification/matches.js';
import { ranking } from './classification/ranking.js';
import { images } from './dense/images.js';
import { maps } from './dense/maps.js';
import { masks } from './dense/masks.js';
import { detections, instances, oriented } from './detection/detections.js';
import { keypoints } from './detection/keypoints.js';
import { scores } from './detection/scores.js';
import { spans } from './sequences/spans.js';
import { tags } from './sequences/tags.js';
import { text } from './sequences/text.js';
import { tokens } from './sequences/tokens.js';
import { words } from './sequences/words.js';
import type { Clues, ExampleResult, Found, Judging, Task } from './task.js';

/** From the kind with the most telling signs to the one with the least, which is the order of guessing. */
const TABLE = {
  speech,
  instances,
  oriented,
  keypoints,
  detections,
  maps,
  tokens,
  spans,
  tags,
  words,
  text,
  masks,
  scores,
  matches,
  embeddings,
  labels,
  classes,
  ranking,
  images,
};

export type TaskName = Exclude<Choice<'task'>, 'none'>;
type Layouts = { [Name in TaskName]: (typeof TABLE)[Name] extends Task<infer Layout> ? Layout : never };

const KINDS: { [Name in TaskName]: Task<Layouts[Name]> } = TABLE;

export const GUESSING_ORDER = Object.keys(TABLE) as TaskName[];

/** One answer that a model gives, and where it lies in the outputs. */
export interface TaskHead<Name extends TaskName = TaskName> extends Found<Layouts[Name]> {
  kind: Name;
  /** The evidence for it, in plain words. */
  from: string;
  /** It rests on shapes and values alone. */
  guessed: boolean;
}

export function findAnswers<Name extends TaskName>(kind: Name, clues: Clues, from: string): TaskHead<Name>[] {
  return KINDS[kind].find(clues).map((found) => ({ ...found, kind, from, guessed: !clues.forced }));
}

export function judgingOf<Name extends TaskName>({ kind, layout }: TaskHead<Name>): Judging {
  return KINDS[kind].open(layout);
}

/** Wilson's score interval at 95 %, in per cent. */
function intervalOf(agreement: number, count: number): [number, number] {
  const [share, spread] = [agreement / 100, 1.96 ** 2 / count];
  const half = Math.sqrt(spread * share * (1 - share) + spread ** 2 / 4);
  const end = (sign: number): number => (100 * (share + spread / 2 + sign * half)) / (1 + spread);
  return [Math.max(0, end(-1)), Math.min(100, end(1))];
}

/** From each example's verdict. */
export function figuresOf(answer: TaskHead, verdicts: readonly ExampleResult[]): TaskAgreement {
  const count = sum(verdicts.map(({ outOf }) => outOf));
  const agreement = count ? (100 * sum(verdicts.map(({ agreed }) => agreed))) / count : null;
  const figures = { kind: answer.kind, agreement, count, ...judgingOf(answer).total?.(verdicts) };
  return figures.agreement === null ? figures : { ...figures, interval: intervalOf(figures.agreement, figures.count) };
}
