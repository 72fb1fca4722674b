import type { Choice } from '../../api/choices.js';
import type { Answers } from '../../api/measures.js';
import type { Graph } from '../../graph/graph.js';
import { KenosisError } from '../../support/errors.js';
import { sum } from '../../support/math.js';
import { recognizeClasses } from './classes.js';
import { recognizeDetections } from './detections.js';
import { recognizeEmbeddings } from './embeddings.js';
import { recognizeImages } from './images.js';
import { recognizeMasks } from './masks.js';
import { recognizeScores } from './scores.js';
import type { Example, Recognizer, Task, Verdict } from './task.js';
import { recognizeText } from './text.js';

/** From the kind with the most telling signs to the one with the least. */
const RECOGNIZERS: Record<Exclude<Choice<'task'>, 'none'>, Recognizer> = {
  detections: recognizeDetections,
  text: recognizeText,
  masks: recognizeMasks,
  scores: recognizeScores,
  classes: recognizeClasses,
  embeddings: recognizeEmbeddings,
  images: recognizeImages,
};

/** Ultralytics' words for its tasks, where the outputs alone might mislead. */
const STATED = new Map<string | undefined, keyof typeof RECOGNIZERS>([
  ['classify', 'classes'],
  ['detect', 'detections'],
  ['segment', 'detections'],
  ['pose', 'detections'],
  ['obb', 'detections'],
]);

export const NO_TASK: Task = { kind: 'none', judge: () => [] };

/** Works out what kind of answer a model gives, from its graph, its metadata and some of its outputs. */
export function recognizeTask(graph: Graph, examples: readonly Example[], asked?: Choice<'task'>): Task {
  if (asked === 'none' || !examples.length) return NO_TASK;
  const named = asked ?? STATED.get(graph.metadata.get('task'));
  const task = named && RECOGNIZERS[named]({ graph, examples, forced: true });
  if (task) return task;
  if (asked) {
    const outputs = Object.entries(examples[0]).map(([name, { dims }]) => `"${name}" [${dims.join(', ')}]`);
    const remedy =
      asked === 'detections'
        ? 'For a head whose boxes are not decoded, use --task scores'
        : 'Choose another, or leave it out';
    throw new KenosisError(
      'invalid-option',
      `--task ${asked} does not fit the outputs ${outputs.join(', ')}. ${remedy}.`,
    );
  }
  for (const recognize of Object.values(RECOGNIZERS)) {
    const found = recognize({ graph, examples, forced: false });
    if (found) return found;
  }
  return NO_TASK;
}

/** From each example's verdicts. */
export function answersOf(task: Task, verdicts: readonly Verdict[][]): Answers {
  const heads = (verdicts[0] ?? []).map((_, head): Answers => {
    const own = verdicts.map((each) => each[head]);
    const count = sum(own.map(({ outOf }) => outOf));
    const agreement = count ? (100 * sum(own.map(({ agreed }) => agreed))) / count : null;
    return { kind: task.kind, agreement, count, ...task.total?.(own) };
  });
  return (
    heads.sort((a, b) => (a.agreement ?? 100) - (b.agreement ?? 100))[0] ?? {
      kind: task.kind,
      agreement: null,
      count: 0,
    }
  );
}
