/**
 * Decides from a comparison with FP32 whether a quantized model is broken.
 * *Agreement* is the percentage of predictions, such as top-1 classes, that equal FP32's.
 */

import type { MeasuredOn } from '../../common/api/measures.js';
import { SYNTHETIC } from '../../common/api/measures.js';
import { formatDb } from '../../common/format.js';
import { decibels } from '../../common/math.js';
import { summarizeErrors } from '../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { describeAgreement, describeOutputSlice } from '../../report/agreement.js';
import { DEFECT_THRESHOLDS } from './defaults.js';

/** Evidence that a quantized model does not predict what FP32 does. */
export interface Defect {
  /**
   * - `poor`: clearly worse than FP32, as a user may accept for the sake of a small file.
   * - `useless`: most predictions differ from FP32's, or an output is mostly noise.
   * - `non-finite`: NaN or infinity. Such a model is never written.
   */
  severity: 'poor' | 'useless' | 'non-finite';
  /** One sentence, without its full stop. */
  description: string;
}

/** Returns the severity of a defective output that has this SQNR. */
function rateSeverity(sqnrDb: number): Defect['severity'] {
  return sqnrDb < DEFECT_THRESHOLDS.uselessSqnrDb ? 'useless' : 'poor';
}

/** Finds an output whose error against FP32 is NaN or infinite on some sample. */
function findNonFiniteOutput(metrics: MetricAccumulator): Defect | undefined {
  for (const [output, comparisons] of metrics.comparisonsByOutput) {
    const failed = comparisons.find(({ noise: squaredErrors }) => !squaredErrors.every(Number.isFinite));
    if (failed)
      return {
        severity: 'non-finite',
        description: `Output "${output}" has NaN or infinity on ${failed.sample}, where FP32 does not`,
      };
  }
  return undefined;
}

/**
 * Returns the first defect that the evaluation shows, or undefined if it shows none. The checks are, in order:
 * non-finite outputs, low agreement, and low SQNR.
 *
 * @param measuredOn Where the evaluation's samples came from.
 */
export function findDefect(metrics: MetricAccumulator, measuredOn: MeasuredOn): Defect | undefined {
  const nonFinite = findNonFiniteOutput(metrics);
  if (nonFinite) return nonFinite;
  // The schema has one head for each prediction, such as class scores or boxes, that was recognized in the outputs.
  // Predictions on a synthetic sample mean nothing.
  if (measuredOn === SYNTHETIC && metrics.schema.heads.length) return undefined;

  // `broken` is an output, or some of its columns, that agreement does not cover and that is far from FP32.
  // `worst` is the output with the largest error, as a ratio of noise to signal energy.
  const { agreement, worst, broken } = summarizeErrors(metrics);
  const sqnr = decibels(1, worst?.error ?? 0);
  if (agreement !== undefined && agreement < DEFECT_THRESHOLDS.poorAgreementPercent)
    return {
      severity: agreement < DEFECT_THRESHOLDS.uselessAgreementPercent ? 'useless' : 'poor',
      description: `The predictions differ from FP32's: ${describeAgreement(metrics.agreementSummary())}`,
    };
  // Where agreement is measured and is good, only an output that is nearly pure noise counts as a defect.
  const minSqnr = agreement === undefined ? DEFECT_THRESHOLDS.poorSqnrDb : DEFECT_THRESHOLDS.pureNoiseSqnrDb;
  // The SQNR of integer outputs, such as class indices, says little.
  if (worst && !metrics.isIntegerOutput(worst.output) && sqnr < minSqnr)
    return {
      severity: rateSeverity(sqnr),
      description: `Output "${worst.output}" is far from FP32 (${formatDb(sqnr)})`,
    };
  // An output that holds time series has a threshold of its own.
  if (worst && metrics.schema.columnGroups[worst.output]?.timeSeries && sqnr < DEFECT_THRESHOLDS.timeSeriesSqnrDb)
    return {
      severity: rateSeverity(sqnr),
      description: `A tenth of the series in "${worst.output}" have under ${formatDb(sqnr)} about their mean`,
    };
  if (!broken) return undefined;
  return {
    severity: rateSeverity(broken.sqnr ?? 0),
    description: `Output ${describeOutputSlice(broken)} is far from FP32 (${formatDb(broken.sqnr ?? 0)})`,
  };
}
