import type { Accuracy } from '../api/measures.js';
import type { Labels } from '../data/labels.js';
import { KenosisError } from '../support/errors.js';
import type { Comparison, Tally } from './fidelity.js';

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

export function lowestAgreement(tally: Tally): number {
  const agreements = tally.summary().outputs.flatMap(({ top1Agreement }) => top1Agreement ?? []);
  if (agreements.length) return Math.min(...agreements);
  throw new KenosisError(
    'invalid-option',
    '--min-agreement needs an output of class scores, and this model has none. Use --min-sqnr.',
  );
}
