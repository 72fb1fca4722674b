import type { Accuracy, AgreementSummary } from '../../common/api/measures.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import type { Labels } from '../../data/labels/labels.js';
import type { OutputComparison } from './compare-output.js';
import type { MetricAccumulator } from './metric-accumulator.js';

export function findClassScoreOutput(
  tally: MetricAccumulator,
): { output: string; classes: number; comparisons: OutputComparison[] } | undefined {
  const [output, comparisons] = [...tally.outputs].find(([, list]) => list.every(({ scores }) => scores)) ?? [];
  return output === undefined || !comparisons
    ? undefined
    : { output, comparisons, classes: comparisons[0].scores?.classes ?? 0 };
}

/** Labels may count from 1, and a model may have a background class before its others. */
const OFFSETS = [0, -1, 1];
/** Another reading of the labels must get this many times as many right, and these few more, to be believed. */
const CLEARLY = { times: 2, more: 2 };

/** With fewer labels, none right may be chance. */
const LEAST_TO_DOUBT = 10;

/** `candidates` are the ways to read the labels. FP32's own answers show which is meant, and how they are counted. */
export function computeTop1Accuracy(
  tally: MetricAccumulator,
  candidates: readonly Labels[],
  origin: string,
  job: Job,
): Accuracy {
  const scored = findClassScoreOutput(tally);
  if (!scored)
    throw new KenosisError(
      'invalid-option',
      '--labels needs an output of class scores, and this model has none. Leave it out.',
    );
  const { output, classes, comparisons } = scored;
  const readings = OFFSETS.flatMap((offset) =>
    candidates.map((labels) => {
      const labelled = comparisons.flatMap(({ sample, scores }) =>
        labels.has(sample) ? [{ sample, scores, label: Number(labels.get(sample)) + offset }] : [],
      );
      const hits = (model: 'referenceTop' | 'candidateTop'): number =>
        labelled.filter(({ scores, label }) => scores?.[model] === label).length;
      const stray = labelled.find(({ label }) => label < 0 || label >= classes);
      return { offset, samples: labelled.length, fp32: hits('referenceTop'), int8: hits('candidateTop'), stray };
    }),
  );
  const possible = readings.filter(({ stray }) => !stray);
  const bestOf = (all: typeof readings): (typeof readings)[number] | undefined =>
    all.toSorted((a, b) => b.fp32 - a.fp32)[0];
  const plain = bestOf(possible.filter(({ offset }) => !offset));
  const shifted = bestOf(
    possible.filter(({ offset, fp32 }) => offset && fp32 >= CLEARLY.times * (plain?.fp32 ?? 0) + CLEARLY.more),
  );
  const chosen = shifted ?? plain;
  if (!chosen) {
    const { stray } = readings[0];
    const problem = `${origin} gives ${stray?.sample} the class ${stray?.label}, and the model has ${classes} classes`;
    throw new KenosisError('invalid-data', `${problem}. Count the classes from 0.`);
  }
  const { offset, samples, fp32, int8 } = chosen;
  if (offset) {
    const cause =
      offset < 0 ? 'count from 1, and the model from 0' : "lack the model's first class, likely a background";
    job.warn(
      `The labels of ${origin} are off by one: by FP32's answers they ${cause}. Accuracy is corrected for that.`,
    );
  } else if (samples >= LEAST_TO_DOUBT && fp32 <= Math.min(samples / 2, (2 * samples) / classes + 1)) {
    job.warn(
      `FP32 itself gets only ${fp32} of ${samples} labels of ${origin} right. They may number the classes otherwise (see --classes), or the preprocessing may be wrong.`,
    );
  }
  return { output, samples, labelOffset: offset, fp32: (100 * fp32) / samples, int8: (100 * int8) / samples };
}

export function getAgreementOrThrow({ kind, agreement }: AgreementSummary): number {
  if (agreement !== null) return agreement;
  const problem =
    kind === 'none' || kind === 'images'
      ? "answers that can agree, and this model's outputs have none. Name their kind with --task"
      : `answers to judge, and neither model gives any ${kind} on these samples. Give samples that have some`;
  throw new KenosisError('invalid-option', `--min-agreement needs ${problem}, or use --min-sqnr.`);
}
