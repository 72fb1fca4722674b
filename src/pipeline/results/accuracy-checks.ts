/** Checks a comparison with FP32 against the user's thresholds: `--min-cosine`, `--min-sqnr`, `--min-agreement` and `--max-accuracy-drop`. */

import type { AccuracyTarget } from '../../backends/targets/settings.js';
import type { Fidelity } from '../../common/api/measures.js';
import type { ValidateOptions } from '../../common/api/options.js';
import type { ThresholdCheck, ValidateResult } from '../../common/api/results.js';
import { KenosisError, required } from '../../common/errors.js';
import { checkAccuracyDrop } from '../../evaluation/accuracy/accuracy.js';
import { getAgreementOrThrow } from '../../evaluation/fidelity/agreement-summary.js';
import { findSqnrShortfall } from '../../evaluation/fidelity/required-sqnr.js';
import { selectMeasuredOutputs } from '../../evaluation/fidelity/worst-output.js';
import { describeSqnrShortfall, describeWeakEvidence } from '../../report/agreement.js';

/**
 * Checks the share of predictions that agree with FP32's. The agreement metric may not cover every output, so the check
 * also fails if an uncovered output's SQNR is below a bound that follows from `minimum`.
 * A pass gets a note if it rests on weak evidence, such as few predictions. `answers` is the public JSON's name for the
 * agreement summary.
 */
function checkAgreement({ answers: agreement }: Fidelity, minimum: number): ThresholdCheck {
  const value = getAgreementOrThrow(agreement);
  const sqnrShortfall = findSqnrShortfall(agreement, minimum);
  const check = { measure: 'agreement', minimum, value, passed: value >= minimum } as const;
  if (sqnrShortfall && check.passed) return { ...check, passed: false, note: describeSqnrShortfall(sqnrShortfall) };
  const note = check.passed ? describeWeakEvidence(agreement, minimum) : undefined;
  return note ? { ...check, note } : check;
}

/** Checks that the lowest of the outputs' values reaches the minimum. */
function checkWorstOutput(measure: 'cosine' | 'sqnr', values: number[], minimum: number): ThresholdCheck {
  const value = Math.min(...values);
  return { measure, minimum, value, passed: value >= minimum };
}

/**
 * Runs one check for each threshold that is set, on the output or prediction that does worst.
 *
 * @throws KenosisError `invalid-data` if a threshold is set and no output could be measured.
 */
export function runAccuracyChecks(
  { fidelity, accuracy }: Pick<ValidateResult, 'fidelity' | 'accuracy'>,
  { minCosine, minSqnr, minAgreement, maxAccuracyDrop }: AccuracyTarget & Pick<ValidateOptions, 'minCosine'>,
): ThresholdCheck[] {
  const outputs = selectMeasuredOutputs(fidelity.outputs);
  if (!outputs.length && (minCosine ?? minSqnr ?? minAgreement) !== undefined) {
    // This public JSON field says why the comparison is unreliable, as when the samples are synthetic.
    const cause = fidelity.unearned ?? 'every output is empty on them';
    throw new KenosisError(
      'invalid-data',
      `No minimum can be checked on these samples, since ${cause}. Give samples from real use.`,
    );
  }
  const checks: ThresholdCheck[] = [];
  if (maxAccuracyDrop !== undefined)
    checks.push(checkAccuracyDrop(required(accuracy ?? undefined, 'accuracy'), maxAccuracyDrop));
  if (minCosine !== undefined) {
    const cosines = outputs.map(({ cosine }) => cosine);
    checks.push(checkWorstOutput('cosine', cosines, minCosine));
  }
  if (minSqnr !== undefined) {
    // An output that holds time series has `worstTenth`: the SQNR that its worst 10% of series fall below.
    const sqnrs = outputs.map(({ worstTenth, sqnr }) => worstTenth ?? sqnr);
    checks.push(checkWorstOutput('sqnr', sqnrs, minSqnr));
  }
  if (minAgreement !== undefined) checks.push(checkAgreement(fidelity, minAgreement));
  return checks;
}
