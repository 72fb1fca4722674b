import { KenosisError } from '../../common/errors.js';
import { formatBytes } from '../../common/format.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import type { Node } from '../../ir/graph/node.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { describeCheck } from '../../report/tables.js';
import type { QuantizedModel } from '../search.js';
import { runAccuracyChecks } from './accuracy-checks.js';

/** A size comes first in the search, and may leave the budget out of reach. */
export function assertAccuracyTargetMet(
  metrics: MetricAccumulator,
  bytes: number,
  { model, options }: RunContext,
): void {
  const unmet = runAccuracyChecks(metrics.summary(), options).find(({ passed }) => !passed);
  if (!unmet) return;
  const gap = `${Math.max(0, unmet.minimum - unmet.value).toFixed(1)} ${unmet.measure === 'sqnr' ? 'dB' : 'points'} short`;
  if (options.maxSize === undefined)
    throw new KenosisError(
      'budget-not-met',
      `In float16, ${model.name} is ${gap}: ${describeCheck(unmet)}. Lower the budget.`,
    );
  throw new KenosisError(
    'budget-not-met',
    `${model.name} cannot meet both --max-size ${options.maxSize} and the budget. The best result that fits has ${formatBytes(bytes)}, and is ${gap}: ${describeCheck(unmet)}. Raise the size, or lower the budget.`,
  );
}

/** Says where the runtime does not run the model as planned. */
export async function checkKernels(
  { candidateSets: offers, quantizedParts: builds, graphs }: QuantizedModel,
  kernels: readonly Node[][],
  { parts }: RunContext,
): Promise<void> {
  for (const [at, offer] of offers.entries())
    for (const part of offer.parts)
      await builds[at].checkKernels(graphs[parts.indexOf(part)], kernels[parts.indexOf(part)]);
}
