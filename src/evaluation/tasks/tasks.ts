import type { Choice } from '../../common/api/choices.js';
import type { TaskAgreement } from '../../common/api/measures.js';
import { sum } from '../../common/math.js';
import { speechTask } from './audio/speech.js';
import { classesTask } from './classification/classes.js';
import { embeddingsTask } from './classification/embeddings.js';
import { labelsTask } from './classification/labels.js';
import { matchesTask } from './classification/matches.js';
import { rankingTask } from './classification/ranking.js';
import { imagesTask } from './dense/images.js';
import { mapsTask } from './dense/maps.js';
import { masksTask } from './dense/masks.js';
import { detectionsTask, instancesTask, orientedTask } from './detection/detections.js';
import { keypointsTask } from './detection/keypoints.js';
import { scoresTask } from './detection/raw-heads.js';
import { spansTask } from './sequences/spans.js';
import { tagsTask } from './sequences/tags.js';
import { textTask } from './sequences/text.js';
import { tokensTask } from './sequences/tokens.js';
import { wordsTask } from './sequences/words.js';
import type { ExampleResult, HeadEvaluator, HeadMatch, Task, TaskContext } from './task.js';

/** From the kind with the most telling signs to the one with the least, which is the order of guessing. */
const TABLE = {
  speech: speechTask,
  instances: instancesTask,
  oriented: orientedTask,
  keypoints: keypointsTask,
  detections: detectionsTask,
  maps: mapsTask,
  tokens: tokensTask,
  spans: spansTask,
  tags: tagsTask,
  words: wordsTask,
  text: textTask,
  masks: masksTask,
  scores: scoresTask,
  matches: matchesTask,
  embeddings: embeddingsTask,
  labels: labelsTask,
  classes: classesTask,
  ranking: rankingTask,
  images: imagesTask,
};

export type TaskName = Exclude<Choice<'task'>, 'none'>;
type Layouts = { [Name in TaskName]: (typeof TABLE)[Name] extends Task<infer Layout> ? Layout : never };

const KINDS: { [Name in TaskName]: Task<Layouts[Name]> } = TABLE;

export const GUESSING_ORDER = Object.keys(TABLE) as TaskName[];

/** One answer that a model gives, and where it lies in the outputs. */
export interface TaskHead<Name extends TaskName = TaskName> extends HeadMatch<Layouts[Name]> {
  kind: Name;
  /** The evidence for it, in plain words. */
  from: string;
  /** It rests on shapes and values alone. */
  guessed: boolean;
}

export function findTaskHeads<Name extends TaskName>(kind: Name, clues: TaskContext, from: string): TaskHead<Name>[] {
  return KINDS[kind].findHeads(clues).map((found) => ({ ...found, kind, from, guessed: !clues.hasEvidence }));
}

export function createHeadEvaluator<Name extends TaskName>({ kind, layout }: TaskHead<Name>): HeadEvaluator {
  return KINDS[kind].createEvaluator(layout);
}

/** Wilson's score interval at 95 %, in per cent. */
function intervalOf(agreement: number, count: number): [number, number] {
  const [share, spread] = [agreement / 100, 1.96 ** 2 / count];
  const half = Math.sqrt(spread * share * (1 - share) + spread ** 2 / 4);
  const end = (sign: number): number => (100 * (share + spread / 2 + sign * half)) / (1 + spread);
  return [Math.max(0, end(-1)), Math.min(100, end(1))];
}

/** From each example's verdict. */
export function computeHeadAgreement(answer: TaskHead, verdicts: readonly ExampleResult[]): TaskAgreement {
  const count = sum(verdicts.map(({ compared }) => compared));
  const agreement = count ? (100 * sum(verdicts.map(({ agreed }) => agreed))) / count : null;
  const figures = { kind: answer.kind, agreement, count, ...createHeadEvaluator(answer).aggregate?.(verdicts) };
  return figures.agreement === null ? figures : { ...figures, interval: intervalOf(figures.agreement, figures.count) };
}
