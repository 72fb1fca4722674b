/**
 * Top-1 accuracy of the FP32 and the quantized model against the user's ground-truth labels.
 *
 * In `topClasses`, the *reference* is the FP32 model and the *candidate* is the quantized one.
 */

import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import type { Labels } from '../../data/labels/labels.js';
import type { OutputComparison } from '../fidelity/compare-output.js';
import type { MetricAccumulator } from '../fidelity/metric-accumulator.js';
import type { AccuracyMeasurement } from './accuracy.js';
import { CUSTOM_METRIC_REMEDY, createAccuracy } from './accuracy.js';
import { computeProportionDropInterval } from './paired-intervals.js';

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
  /** The number of samples that only FP32 gets right. */
  lostCount: number;
  /** The model's class index for each labelled sample. */
  trueLabels: Labels;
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
    lostCount: labeled.filter(
      ({ topClasses, label }) => topClasses?.referenceTop === label && topClasses.candidateTop !== label,
    ).length,
    trueLabels: new Map(labeled.map(({ sample, label }) => [sample, label])),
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

/** Warns if the labels needed an offset. */
function warnOfOffset(offset: number, labelSource: string, job: Job): void {
  if (!offset) return;
  const cause = offset < 0 ? 'count from 1, and the model from 0' : "lack the model's first class, likely a background";
  job.warn(
    `The labels of ${labelSource} are off by one: FP32's predictions show that they ${cause}. Accuracy is corrected for that.`,
  );
}

/** Returns a message if FP32 does little better than chance on the labels. */
function findLabelProblem(
  { labeledCount, fp32Correct }: LabelAccuracy,
  classCount: number,
  labelSource: string,
): string | undefined {
  const isNearChance = fp32Correct <= Math.min(labeledCount / 2, (2 * labeledCount) / classCount + 1);
  if (labeledCount < MIN_LABELS_FOR_WARNING || !isNearChance) return undefined;
  return `FP32 itself gets only ${fp32Correct} of ${labeledCount} labels of ${labelSource} right. They may number the classes differently (see --classes), or the preprocessing may be wrong.`;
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
): AccuracyMeasurement {
  const scoreOutput = findClassScoreOutput(metrics);
  if (!scoreOutput)
    throw new KenosisError(
      'invalid-option',
      `--labels needs an output of class scores, and this model has none. For a detector, give COCO or YOLO labels. Otherwise, ${CUSTOM_METRIC_REMEDY}.`,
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
  const { offset, labeledCount, fp32Correct, quantizedCorrect, lostCount, trueLabels } = best;
  if (!labeledCount)
    throw new KenosisError('invalid-data', `${labelSource} has a label for none of the samples that could be read.`);
  warnOfOffset(offset, labelSource, job);
  const gainedCount = quantizedCorrect - fp32Correct + lostCount;
  const accuracy = {
    ...createAccuracy('top-1', (100 * fp32Correct) / labeledCount, (100 * quantizedCorrect) / labeledCount),
    interval: computeProportionDropInterval(lostCount, gainedCount, labeledCount),
    samples: labeledCount,
    output,
    labelOffset: offset,
  };
  return { accuracy, trueLabels, labelProblem: findLabelProblem(best, classCount, labelSource) };
}
