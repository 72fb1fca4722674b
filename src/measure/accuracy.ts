import type { Accuracy, Answers } from '../api/measures.js';
import type { Labels } from '../data/labels.js';
import { KenosisError } from '../support/errors.js';
import type { Comparison } from './compare.js';
import type { Tally } from './fidelity.js';

export function scoredOutput(tally: Tally): { output: string; classes: number; comparisons: Comparison[] } | undefined {
  const [output, comparisons] = [...tally.outputs].find(([, list]) => list.every(({ scores }) => scores)) ?? [];
  return output === undefined || !comparisons
    ? undefined
    : { output, comparisons, classes: comparisons[0].scores?.classes ?? 0 };
}

export function accuracyOf(tally: Tally, labels: Labels, origin: string): Accuracy {
  const scored = scoredOutput(tally);
  if (!scored)
    throw new KenosisError(
      'invalid-option',
      '--labels needs an output of class scores, and this model has none. Leave it out.',
    );
  const labelled = scored.comparisons.flatMap(({ sample, scores }) => {
    const label = labels(sample);
    if (label !== undefined && label >= scored.classes) {
      const problem = `${origin} gives ${sample} the class ${label}, and the model has ${scored.classes} classes`;
      throw new KenosisError('invalid-data', `${problem}. Count the classes from 0.`);
    }
    return label === undefined ? [] : [{ fp32: scores?.wanted === label, int8: scores?.got === label }];
  });
  const share = (model: 'fp32' | 'int8'): number =>
    (100 * labelled.filter((hits) => hits[model]).length) / labelled.length;
  return { output: scored.output, samples: labelled.length, fp32: share('fp32'), int8: share('int8') };
}

export function requiredAgreement({ kind, agreement }: Answers): number {
  if (agreement !== null) return agreement;
  const problem =
    kind === 'none' || kind === 'images'
      ? "answers that can agree, and this model's outputs have none. Name their kind with --task"
      : `answers to judge, and neither model gives any ${kind} on these samples. Give samples that have some`;
  throw new KenosisError('invalid-option', `--min-agreement needs ${problem}, or use --min-sqnr.`);
}
