/** Decides from an evaluation whether a quantized model is broken. */

import type { MeasuredOn } from '../../common/api/measures.js';
import { SYNTHETIC } from '../../common/api/measures.js';
import { formatDb } from '../../common/format.js';
import { decibels } from '../../common/math.js';
import { summarizeErrors } from '../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { describeAgreement, describeOutputSlice } from '../../report/agreement.js';

/** Evidence that a quantized model does not predict what FP32 does. */
export interface Defect {
  /**
   * - `poor`: clearly worse than FP32, as a user may accept for the sake of a small file.
   * - `lost`: little of FP32's predictions is left.
   * - `non-finite`: NaN or infinity. Such a model is never written.
   */
  severity: 'poor' | 'lost' | 'non-finite';
  /** One sentence, without its full stop. */
  description: string;
}

/** Agreement with FP32, in per cent, below which a model is poor or lost. Empirical. */
const AGREEMENT_PERCENT = { poor: 80, lost: 50 };

/** SQNR of the worst output, in dB, below which it is a defect. Empirical. */
const SQNR_DB = {
  /** Without an agreement metric. The error is then a tenth of the signal's energy. */
  poor: 10,
  lost: 3,
  /** With an agreement metric, which may rest on another output and so cannot show that nothing is left of this one. */
  despiteAgreement: 1,
  /** For time series, about each one's mean. A forecast's own error is often no larger than this. */
  series: 20,
};

function findNonFiniteOutput(metrics: MetricAccumulator): Defect | undefined {
  for (const [output, comparisons] of metrics.outputs) {
    const failed = comparisons.find(({ noise }) => !noise.every(Number.isFinite));
    if (failed)
      return {
        severity: 'non-finite',
        description: `Output "${output}" has NaN or infinity on ${failed.sample}, where FP32 does not`,
      };
  }
  return undefined;
}

/** Returns the gravest defect that the evaluation shows, or undefined for a sound model. */
export function findDefect(metrics: MetricAccumulator, on: MeasuredOn): Defect | undefined {
  const nonFinite = findNonFiniteOutput(metrics);
  // Predictions on a synthetic sample mean nothing.
  if (nonFinite || (on === SYNTHETIC && metrics.use.heads.length)) return nonFinite;

  const { agreement, worst, broken } = summarizeErrors(metrics);
  const sqnr = decibels(1, worst?.error ?? 0);
  const severityAt = (db: number): Defect['severity'] => (db < SQNR_DB.lost ? 'lost' : 'poor');
  if (agreement !== undefined && agreement < AGREEMENT_PERCENT.poor)
    return {
      severity: agreement < AGREEMENT_PERCENT.lost ? 'lost' : 'poor',
      description: `The predictions differ from FP32's: ${describeAgreement(metrics.agreementSummary())}`,
    };
  const leastSqnr = agreement === undefined ? SQNR_DB.poor : SQNR_DB.despiteAgreement;
  if (worst && !metrics.holdsIndices(worst.output) && sqnr < leastSqnr)
    return { severity: severityAt(sqnr), description: `Output "${worst.output}" is far from FP32 (${formatDb(sqnr)})` };
  if (worst && metrics.use.columnGroups[worst.output]?.series && sqnr < SQNR_DB.series)
    return {
      severity: severityAt(sqnr),
      description: `A tenth of the series in "${worst.output}" have under ${formatDb(sqnr)} about their mean`,
    };
  if (!broken) return undefined;
  return {
    severity: severityAt(broken.sqnr ?? 0),
    description: `Output ${describeOutputSlice(broken)} is far from FP32 (${formatDb(broken.sqnr ?? 0)})`,
  };
}
