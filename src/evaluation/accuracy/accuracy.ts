/** What all measures of accuracy share: top-1, mAP and the user's own metric. */

import type { Accuracy } from '../../common/api/measures.js';
import type { ThresholdCheck } from '../../common/api/results.js';
import { formatCount } from '../../common/format.js';

/** One measurement of both models. */
export interface AccuracyMeasurement {
  accuracy: Accuracy;
  /** For top-1: the model's class index that is right for each sample, by the sample's name. */
  trueLabels?: ReadonlyMap<string, number>;
  /** Set if FP32 itself does so badly that the labels cannot be the right ones. It is a message for the user. */
  labelProblem?: string;
}

/** The digits that survive a subtraction. Without rounding, a drop of exactly the limit could exceed it by 1e-15. */
const SIGNIFICANT_DIGITS = 12;
const removeRoundingError = (value: number): number => Number(value.toPrecision(SIGNIFICANT_DIGITS));

/** Returns the fields that every metric has. */
export function createAccuracy(metric: Accuracy['metric'], fp32: number, int8: number): Accuracy {
  return { metric, fp32, int8, drop: removeRoundingError(fp32 - int8) };
}

/** Checks an accuracy against `--max-accuracy-drop`. The check gets a note if more labels could overturn it. */
export function checkAccuracyDrop(
  { fp32, int8, drop, interval, samples = 0 }: Accuracy,
  maxDrop: number,
): ThresholdCheck {
  const check: ThresholdCheck = {
    measure: 'accuracy',
    minimum: removeRoundingError(fp32 - maxDrop),
    value: removeRoundingError(int8),
    passed: drop <= maxDrop,
  };
  if (!interval || maxDrop < interval[0] || maxDrop >= interval[1]) return check;
  const [low, high] = interval.map((bound) => bound.toFixed(2));
  const trueDrop = check.passed ? `as large as ${high}` : `as small as ${low}`;
  return {
    ...check,
    note: `the labels are too few to resolve a drop of ${maxDrop}: on ${formatCount(samples, 'sample')}, it could be ${trueDrop}`,
  };
}

/** The advice for a model whose accuracy Kenosis cannot measure, as a clause. */
export const CUSTOM_METRIC_REMEDY = 'measure it with your own `metric` function, in a --config module';
