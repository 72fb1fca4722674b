import type { QuantizeResult } from '../api/results.js';
import { type Storable, storeLike } from '../output/store.js';
import { earnedFigures } from '../prepare/blind-spots.js';
import type { Run } from '../prepare/run.js';
import { type Evaluation, evaluate } from './evaluate.js';
import { byteInputOf } from './finish.js';
import { warnOfIgnoredFlags } from './flags.js';
import type { Chosen } from './search.js';
import { storageOf } from './stored-weights.js';
import { speedOf, summaryOf } from './summary.js';
import { checkKernels, refuseUnmet, verify } from './verify.js';

/** Evaluates a chosen model, refuses one that is broken, and sums it up. */
export async function judged(
  chosen: Chosen,
  run: Run,
): Promise<{ result: QuantizeResult; evaluation: Evaluation; stored: Storable }> {
  const { model, sources, options, settings, job } = run;
  const { graphs, samples } = chosen;
  const isHalved = settings.target.arithmetic === 'float16';
  warnOfIgnoredFlags(chosen.lineup, run);
  if (isHalved && sources.madeUp)
    job.warn(
      'With no samples the ranges are a guess, so more stays in float32, and a real input may still overflow. Pass --calib.',
    );
  const evaluation = await evaluate(chosen, run);
  const { tally, ranOn } = evaluation;
  const stored = storeLike(model, graphs, options);
  if (settings.budget && (settings.maxBytes !== undefined || isHalved))
    refuseUnmet(tally, stored.fields.output.bytes, run);
  verify(tally, samples.judged.on, run);
  await checkKernels(chosen, evaluation.kernels, run);
  const byteInput = byteInputOf(run);
  const result: QuantizeResult = {
    ...stored.fields,
    ...(byteInput && { byteInput }),
    ...storageOf(graphs, model.main.graph, settings),
    fidelity: { on: samples.judged.on, ...earnedFigures(tally, chosen.unearned, job), ...(ranOn && { ranOn }) },
    ...(await speedOf(chosen, evaluation, run)),
    ...summaryOf(chosen, run),
  };
  return { result, evaluation, stored };
}
