import type { Kernels } from '../api/measures.js';
import type { RunSummary } from '../api/results.js';
import type { Graph } from '../graph/graph.js';
import { auditLayers } from '../measure/audit.js';
import type { Tally } from '../measure/fidelity.js';
import { budgetNotMet } from '../precision/budget.js';
import { KenosisError } from '../support/errors.js';
import type { Job } from '../support/job.js';
import { TARGETS } from '../targets/targets.js';
import { nestedLayers } from './admit.js';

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

/** Says so if the runtime runs more layers in float than the plan left there. */
export async function warnOfUnfused(
  model: Graph,
  kernels: Kernels,
  { target, floatLayers, budget }: RunSummary,
  job: Job,
): Promise<void> {
  // A budget's float layers take their helpers with them, and other runtimes fuse by other rules.
  if (
    kernels.floatConvs + kernels.floatMatMuls === 0 ||
    budget?.layersInFloat.length ||
    !TARGETS[target].convNeedsOutputPair
  )
    return;
  const unfused =
    (await auditLayers(model)).floatLayers.length -
    floatLayers.filter(({ operator }) => operator !== 'Einsum').length +
    nestedLayers(model).length;
  if (unfused > 0)
    job.warn(
      `ONNX Runtime leaves ${unfused} of the quantized layers in float. \`kenosis inspect\` on the result says why.`,
    );
}
