/**
 * Quantizes a model: simplify → observe → allocate → transform → round → emit → evaluate.
 *
 * Predictions of error and size are not exact, so the last four steps run in a loop: build a plan, measure it, and move
 * along the Pareto front. That one loop serves the validation of the default plan, accuracy targets, size limits and the
 * check for a broken result.
 */

import { required } from '../../common/errors.js';
import { getGraphs } from '../../models/read-folder.js';
import type { Allocation } from '../../quantization/allocation/allocate.js';
import { allocate } from '../../quantization/allocation/allocate.js';
import { checkMemory } from '../../quantization/prepare/check-memory.js';
import { prepareModel } from '../../quantization/prepare/prepare-model.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { findDefect } from '../results/defects.js';
import type { FidelityEvaluation } from '../results/evaluate.js';
import type { Attempt } from './attempts.js';
import { Attempts, reportDefect } from './attempts.js';
import { listGoals } from './goals.js';
import type { Failure, Goal, QuantizedModel } from './trial.js';
import { Trial } from './trial.js';

/** A model that may be written, with its evaluation and the run whose settings produced it. */
export interface EvaluatedModel<Evaluation> {
  quantized: QuantizedModel;
  evaluation: Evaluation;
  run: RunContext;
}

/** What a caller contributes to a search. */
interface SearchHooks<Evaluation> {
  /** Compares a finished model with FP32. */
  evaluate(quantized: QuantizedModel, run: RunContext): Promise<Evaluation>;
  /** Replaces the simplify step, for a caller that shares it between searches. */
  prepare?: typeof prepareModel;
}

/** Builds and measures plans until every goal is met, and returns the last trial. */
async function pursueGoals(allocation: Allocation, goals: readonly Goal[], run: RunContext): Promise<Trial | Failure> {
  let trial = new Trial(
    allocation,
    allocation.fronts.map(({ defaultCandidate }) => defaultCandidate),
    run,
  );
  for (let goalIndex = 0; goalIndex < goals.length; ) {
    const decision = await goals[goalIndex](trial);
    if ('next' in decision) {
      trial = new Trial(allocation, decision.next, run, trial);
    } else if ('keep' in decision) {
      trial = decision.keep;
      goalIndex++;
    } else {
      return decision;
    }
  }
  return trial;
}

/**
 * Returns the model to write: the default one, or the fastest that meets the accuracy target, or the most accurate that
 * fits the size limit. A broken model is replaced by a safer one, unless the user chose the trade-off.
 *
 * @throws KenosisError `budget-not-met` if the accuracy target or the size limit cannot be met, and `verification-failed`
 *   if every plan gives a broken model.
 */
export async function quantizeModel<Evaluation extends FidelityEvaluation>(
  userRun: RunContext,
  { evaluate, prepare = prepareModel }: SearchHooks<Evaluation>,
): Promise<EvaluatedModel<Evaluation>> {
  const { model, sources, settings } = userRun;
  checkMemory(model.name, getGraphs(model), (await sources.calib.all.first()).feed, settings);
  const attempts = new Attempts(userRun);
  const sizes = { smallestBytes: Infinity };
  let result: EvaluatedModel<Evaluation> | undefined;

  const checkForDefects: Goal = async (trial) => {
    // A fallback's accuracy target is not the user's, so neither the evaluation nor the summary sees it.
    const { run: attemptRun } = attempts.current;
    const run = { ...attemptRun, settings: { ...attemptRun.settings, accuracyTarget: settings.accuracyTarget } };
    const quantized = await trial.finish();
    const evaluation = await evaluate(quantized, run);
    const sampleOrigin = quantized.samples.evaluation.on;
    const defect = findDefect(evaluation.metrics, sampleOrigin);
    if (defect && attempts.needsFallback(defect, sampleOrigin)) return { defect };
    attempts.reportFallback();
    reportDefect(defect, run);
    result = { quantized, evaluation, run };
    return { keep: trial };
  };

  const runAttempt = async ({ schemesByPart, isFirst, run }: Attempt): Promise<Trial | Failure> => {
    const prepared = await prepare(schemesByPart, run);
    const allocation = await allocate(prepared, run);
    const goals = [...listGoals(allocation, isFirst, sizes, run), checkForDefects];
    return pursueGoals(allocation, goals, run);
  };

  for (;;) {
    const outcome = await runAttempt(attempts.current).catch((error: unknown) => attempts.recover(error));
    if (outcome instanceof Trial) return required(result, 'evaluation');
    attempts.advance(outcome);
  }
}
