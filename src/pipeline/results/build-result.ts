import type { QuantizeResult } from '../../common/api/results.js';
import { summarizeFidelity } from '../../quantization/prepare/coverage-checks.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import type { EvaluatedModel } from '../fallback.js';
import { findUint8Input } from '../finalize.js';
import { warnAboutFlagsIgnoredBySchemes } from '../flags.js';
import { type PendingOutput, prepareOutput } from '../output/prepare-output.js';
import type { QuantizedModel } from '../search.js';
import type { FidelityEvaluation, ModelEvaluation } from './evaluate.js';
import { summarizeWeightStorage } from './stored-weights.js';
import { summarizeRun, summarizeSpeed } from './summary.js';
import { assertAccuracyTargetMet, checkKernels } from './verify.js';

/** Refuses a model that misses its budget, and gives its files and its fidelity. */
export function verifyAndPrepareOutput(
  chosen: QuantizedModel,
  { metrics, ranOn }: FidelityEvaluation,
  run: RunContext,
): Pick<QuantizeResult, 'fidelity' | 'output'> & { stored: PendingOutput } {
  const { model, sources, options, settings, job } = run;
  const { on, heldOut } = chosen.samples.evaluation;
  const isHalved = settings.target.arithmetic === 'float16';
  if (isHalved && sources.isSynthetic)
    job.warn(
      'With no samples the ranges are a guess, so more stays in float32, and a real input may still overflow. Pass --calib.',
    );
  const stored = prepareOutput(model, chosen.graphs, options);
  if (settings.accuracyTarget && (settings.maxBytes !== undefined || isHalved))
    assertAccuracyTargetMet(metrics, stored.resultFields.output.bytes, run);
  const fidelity = {
    on,
    heldOut,
    ...summarizeFidelity(metrics, chosen.unreliableReason, job),
    ...(ranOn && { ranOn }),
  };
  return { stored, fidelity, output: stored.resultFields.output };
}

/** Checks an evaluated model's kernels and accuracy target, and summarizes it. */
export async function buildQuantizeResult({
  quantized: chosen,
  evaluation,
  run,
}: EvaluatedModel<ModelEvaluation>): Promise<{ result: QuantizeResult; stored: PendingOutput }> {
  warnAboutFlagsIgnoredBySchemes(chosen.assignment, run);
  const { stored, fidelity } = verifyAndPrepareOutput(chosen, evaluation, run);
  await checkKernels(chosen, evaluation.kernels, run);
  const byteInput = findUint8Input(run);
  const result: QuantizeResult = {
    ...stored.resultFields,
    ...(byteInput && { byteInput }),
    ...summarizeWeightStorage(chosen.graphs, run.model.main.graph, run.settings),
    fidelity,
    ...(await summarizeSpeed(chosen, evaluation, run)),
    ...summarizeRun(chosen, run),
  };
  return { result, stored };
}
