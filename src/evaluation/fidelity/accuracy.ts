/**
 * Top-1 accuracy of the FP32 and the quantized model against the user's ground-truth labels.
 *
 * In `topClasses`, the *reference* is the FP32 model and the *candidate* is the quantized one.
 */

import type { Accuracy, AgreementSummary } from '../../common/api/measures.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import type { Labels } from '../../data/labels/labels.js';
import type { OutputComparison } from './compare-output.js';
import type { MetricAccumulator } from './metric-accumulator.js';

/**
 * Finds the first output that is one vector of class scores for every sample. `classCount` is the length of that vector.
 */
export function findClassScoreOutput(
  metrics: MetricAccumulator,
): { output: string; classCount: number; comparisons: OutputComparison[] } | undefined {
  for (const [output, comparisons] of metrics.comparisonsByOutput) {
    if (comparisons.every(({ topClasses }) => topClasses))
      return { output, comparisons, classCount: comparisons[0].topClasses?.classCount ?? 0 };
  }
  return undefined;
}

/** What may have to be added to a label to get the model's class. Labels may start at 1, or the model's class 0 may be background. */
const LABEL_OFFSETS = [0, -1, 1];
/**
 * An offset is applied only if FP32 then gets at least `factor` × n + `extra` labels right, where n is its count
 * without one.
 */
const REQUIRED_OFFSET_IMPROVEMENT = { factor: 2, extra: 2 };
/** The fewest labels for a warning about low accuracy. With fewer, getting none right may be chance. */
const MIN_LABELS_FOR_WARNING = 10;

/** The accuracy under one interpretation of the labels. */
interface LabelAccuracy {
  /** The number that is added to each label to get the model's class index. */
  offset: number;
  /** The number of samples that have a label. */
  labeledCount: number;
  fp32Correct: number;
  quantizedCorrect: number;
  /** The first label that is not one of the model's classes, if any. */
  outOfRange?: { sample: string; label: number };
}

function countCorrectPredictions(
  comparisons: readonly OutputComparison[],
  labels: Labels,
  offset: number,
  classCount: number,
): LabelAccuracy {
  const labeled = comparisons.flatMap(({ sample, topClasses }) =>
    labels.has(sample) ? [{ sample, topClasses, label: Number(labels.get(sample)) + offset }] : [],
  );
  return {
    offset,
    labeledCount: labeled.length,
    fp32Correct: labeled.filter(({ topClasses, label }) => topClasses?.referenceTop === label).length,
    quantizedCorrect: labeled.filter(({ topClasses, label }) => topClasses?.candidateTop === label).length,
    outOfRange: labeled.find(({ label }) => label < 0 || label >= classCount),
  };
}

/**
 * Chooses the interpretation under which FP32 is most accurate. An interpretation with an offset must be clearly better
 * than every interpretation without an offset.
 */
function chooseInterpretation(interpretations: readonly LabelAccuracy[]): LabelAccuracy | undefined {
  const bestFirst = interpretations
    .filter(({ outOfRange }) => !outOfRange)
    .sort((a, b) => b.fp32Correct - a.fp32Correct);
  const withoutOffset = bestFirst.find(({ offset }) => offset === 0);
  const { factor, extra } = REQUIRED_OFFSET_IMPROVEMENT;
  const required = factor * (withoutOffset?.fp32Correct ?? 0) + extra;
  return bestFirst.find(({ offset, fp32Correct }) => offset !== 0 && fp32Correct >= required) ?? withoutOffset;
}

/** Warns if the labels needed an offset, or if FP32 does little better than chance on them. */
function warnOfLabelProblems(
  { offset, labeledCount, fp32Correct }: LabelAccuracy,
  classCount: number,
  labelSource: string,
  job: Job,
): void {
  const isNearChance = fp32Correct <= Math.min(labeledCount / 2, (2 * labeledCount) / classCount + 1);
  if (offset) {
    const cause =
      offset < 0 ? 'count from 1, and the model from 0' : "lack the model's first class, likely a background";
    job.warn(
      `The labels of ${labelSource} are off by one: FP32's predictions show that they ${cause}. Accuracy is corrected for that.`,
    );
  } else if (labeledCount >= MIN_LABELS_FOR_WARNING && isNearChance) {
    job.warn(
      `FP32 itself gets only ${fp32Correct} of ${labeledCount} labels of ${labelSource} right. They may number the classes differently (see --classes), or the preprocessing may be wrong.`,
    );
  }
}

/**
 * Computes both models' top-1 accuracy, in percent. The result's `int8` is the quantized model's, whatever its
 * precision.
 *
 * @param labelVariants The possible mappings from sample names to classes. FP32's predictions decide which one is
 * meant.
 * @param labelSource The file or folder that the labels came from, for messages.
 * @throws KenosisError if no output holds class scores, or if the labels do not fit the model's classes.
 */
export function computeTop1Accuracy(
  metrics: MetricAccumulator,
  labelVariants: readonly Labels[],
  labelSource: string,
  job: Job,
): Accuracy {
  const scoreOutput = findClassScoreOutput(metrics);
  if (!scoreOutput)
    throw new KenosisError(
      'invalid-option',
      '--labels needs an output of class scores, and this model has none. Leave it out.',
    );
  const { output, classCount, comparisons } = scoreOutput;
  const interpretations = LABEL_OFFSETS.flatMap((offset) =>
    labelVariants.map((labels) => countCorrectPredictions(comparisons, labels, offset, classCount)),
  );
  const best = chooseInterpretation(interpretations);
  if (!best) {
    const { outOfRange } = interpretations[0];
    const problem = `${labelSource} gives ${outOfRange?.sample} the class ${outOfRange?.label}, and the model has ${classCount} classes`;
    throw new KenosisError('invalid-data', `${problem}. Count the classes from 0.`);
  }
  warnOfLabelProblems(best, classCount, labelSource, job);
  const { offset, labeledCount, fp32Correct, quantizedCorrect } = best;
  return {
    output,
    samples: labeledCount,
    labelOffset: offset,
    fp32: (100 * fp32Correct) / labeledCount,
    int8: (100 * quantizedCorrect) / labeledCount,
  };
}

/**
 * Returns the percentage of predictions that match FP32's, to be checked against `--min-agreement`.
 *
 * @throws KenosisError if the model's task has no agreement metric, or the samples produced no predictions.
 */
export function getAgreementOrThrow({ kind, agreement }: AgreementSummary): number {
  if (agreement !== null) return agreement;
  // `kind` is the model's task. 'none' means that it is unknown, and an image output has no discrete predictions.
  const problem =
    kind === 'none' || kind === 'images'
      ? "this model's outputs have none. Name its task with --task"
      : `neither model gives any ${kind} on these samples. Give samples that have some`;
  throw new KenosisError(
    'invalid-option',
    `--min-agreement needs predictions to compare, and ${problem}, or use --min-sqnr.`,
  );
}
