/**
 * The `ranking` task: one score for each input, as a reranker outputs. Agreement is the percentage of pairs of inputs that the
 * candidate (the quantized model) puts in the same order as the reference (FP32).
 */

import type { TaskAgreement } from '../../../common/api/measures.js';
import { type ExampleResult, matchEachOutput, type Task } from '../task.js';

/**
 * Returns the percentage of concordant pairs, which Kendall's tau also counts, and the number of inputs as `count`.
 * Pairs that the reference scores equally are left out.
 */
function computePairwiseAgreement(results: readonly ExampleResult[]): Partial<TaskAgreement> {
  const scores = results.flatMap(({ vectors }) => {
    if (!vectors) return [];
    const [[reference], [candidate]] = vectors;
    return [{ reference, candidate }];
  });
  let pairCount = 0;
  let concordantCount = 0;
  for (const [index, a] of scores.entries()) {
    for (const b of scores.slice(index + 1)) {
      if (a.reference === b.reference) continue;
      pairCount++;
      if (Math.sign(a.reference - b.reference) === Math.sign(a.candidate - b.candidate)) concordantCount++;
    }
  }
  return { count: scores.length, agreement: pairCount ? (100 * concordantCount) / pairCount : null };
}

export const rankingTask: Task<{ output: string }> = {
  // A *head* is an output that serves this task, and any output that holds a single float qualifies. The evaluator
  // needs only the output's name, which `matchEachOutput` adds to the empty object.
  findHeads: matchEachOutput('score', (_context, _name, { isInteger, values }) =>
    !isInteger && values.length === 1 ? {} : undefined,
  ),
  createEvaluator: ({ output }) => ({
    // The metric compares inputs with each other, so this only records the two scores, as `vectors` of length 1.
    evaluate: (reference, candidate) => ({
      agreedCount: 0,
      comparedCount: 0,
      vectors: [reference[output].values, candidate[output].values],
    }),
    aggregate: computePairwiseAgreement,
    visualize: (example) => ({ value: example[output].values[0] }),
  }),
};
