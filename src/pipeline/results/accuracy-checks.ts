import type { Fidelity } from '../../common/api/measures.js';
import type { ValidateOptions } from '../../common/api/options.js';
import type { ThresholdCheck } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import { getAgreementOrThrow } from '../../evaluation/fidelity/accuracy.js';
import { findBoundViolation } from '../../evaluation/fidelity/output-bounds.js';
import { selectMeasuredOutputs } from '../../evaluation/fidelity/worst-output.js';
import { describeViolation, describeWeakEvidence } from '../../report/agreement.js';

function agreementCheck({ answers }: Fidelity, minimum: number): ThresholdCheck {
  const value = getAgreementOrThrow(answers);
  const violation = findBoundViolation(answers, minimum);
  const check = { measure: 'agreement', minimum, value, passed: value >= minimum } as const;
  if (violation && check.passed) return { ...check, passed: false, note: describeViolation(violation) };
  const note = check.passed ? describeWeakEvidence(answers, minimum) : undefined;
  return note ? { ...check, note } : check;
}

/** The minimums that `validate` was given, each on the worst output or answer. */
export function runAccuracyChecks(
  fidelity: Fidelity,
  { minCosine, minSqnr, minAgreement }: Pick<ValidateOptions, 'minCosine' | 'minSqnr' | 'minAgreement'>,
): ThresholdCheck[] {
  const outputs = selectMeasuredOutputs(fidelity.outputs);
  if (!outputs.length && (minCosine ?? minSqnr ?? minAgreement) !== undefined) {
    const cause = fidelity.unearned ?? 'every output is empty on them';
    throw new KenosisError(
      'invalid-data',
      `No minimum can be checked on these samples, since ${cause}. Give samples from real use.`,
    );
  }
  const onOutputs = (measure: 'cosine' | 'sqnr', minimum: number | undefined): ThresholdCheck[] => {
    const value = Math.min(
      ...outputs.map((output) => (measure === 'sqnr' ? (output.worstTenth ?? output.sqnr) : output.cosine)),
    );
    return minimum === undefined ? [] : [{ measure, minimum, value, passed: value >= minimum }];
  };
  return [
    ...onOutputs('cosine', minCosine),
    ...onOutputs('sqnr', minSqnr),
    ...(minAgreement === undefined ? [] : [agreementCheck(fidelity, minAgreement)]),
  ];
}
