/**
 * Turns an evaluated model into the result of `quantize`, and the files to write. *Fidelity* is the model's closeness
 * to FP32.
 */

import type { QuantizeResult } from '../../common/api/results.js';
import { summarizeFidelity } from '../../quantization/prepare/coverage-checks.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { findUint8Input } from '../finalize.js';
import { type PendingOutput, prepareOutput } from '../output/prepare-output.js';
import type { EvaluatedModel } from '../search/search.js';
import type { QuantizedModel } from '../search/trial.js';
import { summarizeBrowserUse } from './browser-advice.js';
import { assertTargetRules } from './check-target-rules.js';
import type { FidelityEvaluation, ModelEvaluation } from './evaluate.js';
import { summarizeSpeedHints } from './speed-hints.js';
import { summarizeWeightStorage } from './stored-weights.js';
import { summarizeRun, summarizeSpeed } from './summary.js';
import { assertAccuracyTargetMet, checkKernels } from './verify.js';

/**
 * Encodes a model, checks it against the accuracy target, and summarizes its fidelity.
 *
 * @returns The result's `fidelity`, `accuracy` and `output` fields, and the files to write.
 * @throws KenosisError `budget-not-met` if the finished model misses the accuracy target, and `unsupported-model` if it
 *   breaks a rule of the target's runtime.
 */
export function verifyAndPrepareOutput(
  quantized: QuantizedModel,
  { metrics, ranOn, accuracyMeasurement }: FidelityEvaluation,
  run: RunContext,
): Pick<QuantizeResult, 'fidelity' | 'accuracy' | 'output'> & { pendingOutput: PendingOutput } {
  const { model, sources, settings, job } = run;
  const computesInFp16 = settings.target.floatType === 'float16';
  if (computesInFp16 && sources.isSynthetic)
    job.warn(
      'With no samples the ranges are a guess, so more stays in float32, and a real input may still overflow. Pass --calib.',
    );
  assertTargetRules(quantized.graphs, settings);
  const pendingOutput = prepareOutput(model, quantized.graphs, run.output, settings.target);
  const { output } = pendingOutput.resultFields;
  const accuracy = accuracyMeasurement?.accuracy ?? null;
  // The layers' precisions were chosen to meet the accuracy target. Shrinking the model to a size limit and converting
  // it to FP16 happen later and lose accuracy, so after either the target is checked again.
  if (settings.accuracyTarget && (settings.maxBytes !== undefined || computesInFp16))
    assertAccuracyTargetMet({ fidelity: metrics.summary(), accuracy }, output.bytes, run);
  const fidelity = {
    // `on` says where the evaluation samples came from, and `ranOn` on which execution provider they ran.
    on: quantized.samples.evaluation.on,
    // `heldOut` is true only if none of those samples calibrated the model or helped to choose its precisions.
    heldOut: quantized.samples.evaluation.heldOut,
    // If the samples say nothing about real use, `unreliableReason` says why, and no accuracy is reported.
    ...summarizeFidelity(metrics, quantized.unreliableReason, job),
    ...(ranOn && { ranOn }),
  };
  return { pendingOutput, fidelity, accuracy, output };
}

/**
 * Checks that an evaluated model meets the accuracy target, and that the runtime fuses it into the intended kernels.
 * Returns the command's result, and the files to write.
 */
export async function buildQuantizeResult({
  quantized,
  evaluation,
  run,
}: EvaluatedModel<ModelEvaluation>): Promise<{ result: QuantizeResult; pendingOutput: PendingOutput }> {
  const { pendingOutput, fidelity, accuracy } = verifyAndPrepareOutput(quantized, evaluation, run);
  await checkKernels(quantized, evaluation.optimizedNodesByPart);
  const uint8InputName = findUint8Input(run);
  const result: QuantizeResult = {
    ...pendingOutput.resultFields,
    // `byteInput` is the public name of the input that takes raw pixels under `--input-type uint8`.
    ...(uint8InputName && { byteInput: uint8InputName }),
    ...summarizeWeightStorage(quantized.graphs, run.model.main.graph, run.settings),
    fidelity,
    accuracy,
    ...(await summarizeSpeed(quantized, evaluation, run)),
    ...summarizeSpeedHints(quantized, run),
    ...summarizeRun(quantized, run),
  };
  return { result: { ...result, ...summarizeBrowserUse(result, run) }, pendingOutput };
}
