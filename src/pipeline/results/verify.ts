/** The last checks on a finished model: that it meets the accuracy target, and that the runtime runs the planned kernels. */

import type { ValidateResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import { formatBytes } from '../../common/format.js';
import type { Node } from '../../ir/graph/node.js';
import { checkPartKernels } from '../../quantization/build/layer-report.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { describeCheck } from '../../report/tables.js';
import type { QuantizedModel } from '../search/trial.js';
import { runAccuracyChecks } from './accuracy-checks.js';

/**
 * Throws if the finished model misses the accuracy target. The layers' precisions are chosen to meet it, but shrinking
 * the model to a size limit and converting it to FP16 both happen later, and lose accuracy.
 *
 * @param bytes The size of the model, for the message.
 */
export function assertAccuracyTargetMet(
  measurements: Pick<ValidateResult, 'fidelity' | 'accuracy'>,
  bytes: number,
  { model, settings: { accuracyTarget = {}, maxBytes } }: RunContext,
): void {
  const failed = runAccuracyChecks(measurements, accuracyTarget).find(({ passed }) => !passed);
  if (!failed) return;
  const unit = failed.measure === 'sqnr' ? 'dB' : 'points';
  const shortfall = `${Math.max(0, failed.minimum - failed.value).toFixed(1)} ${unit} short`;
  if (maxBytes === undefined)
    throw new KenosisError(
      'budget-not-met',
      `In float16, ${model.name} is ${shortfall}: ${describeCheck(failed)}. Lower the accuracy target.`,
    );
  throw new KenosisError(
    'budget-not-met',
    `${model.name} cannot meet both --max-size ${formatBytes(maxBytes)} and the accuracy target. The best result that fits has ${formatBytes(bytes)}, and is ${shortfall}: ${describeCheck(failed)}. Raise the size limit, or lower the accuracy target.`,
  );
}

/**
 * Warns where the runtime does not run a graph with the planned kernels.
 *
 * @param optimizedNodesByPart For each graph of the model, the nodes that remain after the runtime's optimizations.
 */
export async function checkKernels(
  { builds, graphs }: QuantizedModel,
  optimizedNodesByPart: readonly Node[][],
): Promise<void> {
  for (const [index, build] of builds.entries())
    await checkPartKernels(build, graphs[index], optimizedNodesByPart[index]);
}
