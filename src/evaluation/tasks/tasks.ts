/**
 * The registry of tasks, by the names that `--task` takes. A task recognizes its predictions in a model's outputs, and
 * measures how well two models agree on them. `task.ts` defines the interface.
 */

import type { Choice } from '../../common/api/choices.js';
import type { TaskAgreement } from '../../common/api/measures.js';
import { sum, Z_95 } from '../../common/math.js';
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
import type { ExampleResult, FoundHead, HeadEvaluator, Task, TaskContext } from './task.js';

/** All tasks, from the one whose outputs are most distinctive to the one whose outputs are least so. */
const TASKS = {
  speech: speechTask, // Waveform generation.
  instances: instancesTask, // Instance segmentation.
  oriented: orientedTask, // Detection with rotated boxes.
  keypoints: keypointsTask, // Pose and landmark estimation.
  detections: detectionsTask, // Detection with upright boxes.
  maps: mapsTask, // Dense regression, such as depth.
  tokens: tokensTask, // Next-token prediction.
  spans: spansTask, // Extractive question answering.
  tags: tagsTask, // Token classification.
  words: wordsTask, // Speech recognition.
  text: textTask, // OCR of one line.
  masks: masksTask, // Semantic segmentation.
  scores: scoresTask, // A detection head whose boxes are not decoded.
  matches: matchesTask, // Image-to-text retrieval.
  embeddings: embeddingsTask, // Feature vectors.
  labels: labelsTask, // Multi-label classification.
  classes: classesTask, // Single-label classification.
  ranking: rankingTask, // One score per input, as from a reranker.
  images: imagesTask, // Image-to-image, such as super-resolution.
};

export type TaskName = Exclude<Choice<'task'>, 'none'>;

/** For each task, the type of its *layout*, which describes where its predictions lie in the outputs. */
type LayoutByTask = { [Name in TaskName]: (typeof TASKS)[Name] extends Task<infer Layout> ? Layout : never };

/** `TASKS`, typed so that the compiler links a generic task name to that task's layout. */
const TASKS_BY_NAME: { [Name in TaskName]: Task<LayoutByTask[Name]> } = TASKS;

/** The order in which tasks are tried on outputs whose task no flag, config, name or operator indicates. */
export const GUESSING_ORDER = Object.keys(TASKS) as TaskName[];

/** A *head*: one set of predictions that a model makes, such as its class scores, and where it lies in the outputs. */
export interface TaskHead<Name extends TaskName = TaskName> extends FoundHead<LayoutByTask[Name]> {
  /** The task's name. */
  kind: Name;
  /** The evidence for the task, as a phrase that the user reads after the word "from". */
  from: string;
  /** Whether the task was inferred from shapes and values alone. */
  guessed: boolean;
}

/** Finds the heads of one task in the outputs. `from` describes the evidence that led to this search. */
export function findTaskHeads<Name extends TaskName>(kind: Name, context: TaskContext, from: string): TaskHead<Name>[] {
  const matches = TASKS_BY_NAME[kind].findHeads(context);
  return matches.map((match) => ({ ...match, kind, from, guessed: !context.isTaskKnown }));
}

/** Creates the object that compares two models' predictions for one head. */
export function createHeadEvaluator<Name extends TaskName>({ kind, layout }: TaskHead<Name>): HeadEvaluator {
  return TASKS_BY_NAME[kind].createEvaluator(layout);
}

/** Returns the 95% Wilson score interval, in percent, of a percentage that was measured on `count` predictions. */
function computeWilsonInterval(percent: number, count: number): [low: number, high: number] {
  const proportion = percent / 100;
  const zSquaredOverN = Z_95 ** 2 / count;
  const center = proportion + zSquaredOverN / 2;
  const margin = Math.sqrt(zSquaredOverN * proportion * (1 - proportion) + zSquaredOverN ** 2 / 4);
  const low = (100 * (center - margin)) / (1 + zSquaredOverN);
  const high = (100 * (center + margin)) / (1 + zSquaredOverN);
  return [Math.max(0, low), Math.min(100, high)];
}

/**
 * Combines one head's results on all inputs into its agreement (the percentage of predictions that match FP32's), with
 * a confidence interval.
 */
export function computeHeadAgreement(head: TaskHead, results: readonly ExampleResult[]): TaskAgreement {
  const count = sum(results.map(({ comparedCount }) => comparedCount));
  const agreement = count ? (100 * sum(results.map(({ agreedCount }) => agreedCount))) / count : null;
  const metrics = { kind: head.kind, agreement, count, ...createHeadEvaluator(head).aggregate?.(results) };
  if (metrics.agreement === null) return metrics;
  return { ...metrics, interval: computeWilsonInterval(metrics.agreement, metrics.count) };
}
