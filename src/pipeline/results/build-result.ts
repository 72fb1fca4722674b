import type { QuantizeResult } from '../../common/api/results.js';
import { summarizeFidelity } from '../../quantization/prepare/coverage-checks.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import type { EvaluatedModel } from '../fallback.js';
import { byteInputOf } from '../finalize.js';
import { warnOfIgnoredFlags } from '../flags.js';
import { type Storable, storeLike } from '../output/store.js';
import type { QuantizedModel } from '../search.js';
import type { Compared, Evaluation } from './evaluate.js';
import { storageOf } from './stored-weights.js';
import { summarizeRun, summarizeSpeed } from './summary.js';
import { checkKernels, refuseUnmet } from './verify.js';

/** Refuses a model that misses its budget, and gives its files and its fidelity. */
export function verdictOn(
  chosen: QuantizedModel,
  { tally, ranOn }: Compared,
  run: RunContext,
): Pick<QuantizeResult, 'fidelity' | 'output'> & { stored: Storable } {
  const { model, sources, options, settings, job } = run;
  const { on, heldOut } = chosen.samples.evaluation;
  const isHalved = settings.target.arithmetic === 'float16';
  if (isHalved && sources.isSynthetic)
    job.warn(
      'With no samples the ranges are a guess, so more stays in float32, and a real input may still overflow. Pass --calib.',
    );
  const stored = storeLike(model, chosen.graphs, options);
  if (settings.accuracyTarget && (settings.maxBytes !== undefined || isHalved))
    refuseUnmet(tally, stored.fields.output.bytes, run);
  const fidelity = { on, heldOut, ...summarizeFidelity(tally, chosen.unearned, job), ...(ranOn && { ranOn }) };
  return { stored, fidelity, output: stored.fields.output };
}

/** Checks an evaluated model's kernels and accuracy target, and summarizes it. */
export async function judged({
  chosen,
  evaluation,
  run,
}: EvaluatedModel<Evaluation>): Promise<{ result: QuantizeResult; stored: Storable }> {
  warnOfIgnoredFlags(chosen.lineup, run);
  const { stored, fidelity } = verdictOn(chosen, evaluation, run);
  await checkKernels(chosen, evaluation.kernels, run);
  const byteInput = byteInputOf(run);
  const result: QuantizeResult = {
    ...stored.fields,
    ...(byteInput && { byteInput }),
    ...storageOf(chosen.graphs, run.model.main.graph, run.settings),
    fidelity,
    ...(await summarizeSpeed(chosen, evaluation, run)),
    ...summarizeRun(chosen, run),
  };
  return { result, stored };
}
