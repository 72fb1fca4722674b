import { KenosisError } from './errors.js';
import type { Job } from './job.js';
import type { Tally } from './measure/fidelity.js';
import type { RunSummary } from './pipeline.js';
import { budgetNotMet } from './refine/budget.js';

/** Below this the error is a tenth of the signal's energy, and the answers are no longer the same. */
const POOR_SQNR = 10;

/** Decides, from a run of the finished model, whether it may be written. */
export function verify(
  name: string,
  { tally, speedup, summary }: { tally: Tally; speedup: number; summary: RunSummary },
  job: Job,
): void {
  for (const [output, comparisons] of tally.outputs) {
    const broken = comparisons.find(({ noise }) => !Number.isFinite(noise));
    if (!broken) continue;
    const problem = `The quantized ${name} gives NaN or infinity in output "${output}" on ${broken.sample}, where FP32 does not`;
    throw new KenosisError(
      'verification-failed',
      `${problem}. Keep the layers before that output in float with --exclude.`,
    );
  }
  const { budget } = summary;
  if (budget?.layersInFloat.length && speedup <= 1) {
    const detail = `with the ${budget.layersInFloat.length} layers in float that it needs, it runs at ${speedup.toFixed(2)} times the speed of FP32`;
    throw budgetNotMet(
      name,
      { minSqnr: budget.minSqnr ?? undefined, minAgreement: budget.minAgreement ?? undefined },
      detail,
    );
  }
  for (const { name: output, sqnr } of tally.summary().outputs) {
    if (sqnr >= POOR_SQNR) continue;
    job.warn(
      `Output "${output}" is far from FP32 (${sqnr.toFixed(1)} dB). Check the preprocessing, or set a budget with --min-sqnr.`,
    );
  }
}
