import type { TaskAgreement } from '../../../common/api/measures.js';
import { type ExampleResult, matchEachOutput, type Task } from '../task.js';

function totalOf(verdicts: readonly ExampleResult[]): Partial<TaskAgreement> {
  const scores = verdicts.flatMap(({ vectors }) => (vectors ? [[vectors[0][0], vectors[1][0]]] : []));
  let pairs = 0;
  let kept = 0;
  for (const [index, [want, got]] of scores.entries()) {
    for (const [otherWant, otherGot] of scores.slice(index + 1)) {
      if (want === otherWant) continue;
      pairs++;
      if (Math.sign(want - otherWant) === Math.sign(got - otherGot)) kept++;
    }
  }
  return { count: scores.length, agreement: pairs ? (100 * kept) / pairs : null };
}

/** One score for each sample, as a reranker gives. Each pair of samples must keep its order. */
export const rankingTask: Task<{ output: string }> = {
  findHeads: matchEachOutput('score', (_clues, _name, { integer, values }) => !integer && values.length === 1 && {}),
  createEvaluator: ({ output }) => ({
    evaluate: (want, got) => ({ agreed: 0, compared: 0, vectors: [want[output].values, got[output].values] }),
    aggregate: totalOf,
    visualize: (example) => ({ value: example[output].values[0] }),
  }),
};
