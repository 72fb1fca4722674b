/**
 * The `spans` task: extractive question answering, with a start logit and an end logit for each token. An input agrees
 * if the reference (FP32) and the candidate select the same span.
 *
 * The *candidate* is the model under test, and an *example* is a model's outputs for one input. A *head* is a place in the outputs that holds
 * predictions, and its *layout* says how to decode them.
 */

import { takesTokens } from '../../../data/text/texts.js';
import {
  columnsToSlices,
  computeColumnStats,
  createColumnReader,
  isSingleVector,
  type OutputColumn,
} from '../columns.js';
import { countAgreements, type ExampleOutputs, listUnpaddedPositions, type Task, type TaskContext } from '../task.js';

export interface SpanLayout {
  /** The column of start logits, and then the column of end logits. */
  logitColumns: OutputColumn[];
}

const START_COLUMN = 0;
const END_COLUMN = 1;
/** The longest span that is considered: twice the default of the question-answering pipeline in Hugging Face Transformers. */
const MAX_SPAN_TOKENS = 30;

/** Returns the first and last token of the span whose start and end logits have the largest sum. */
function findBestSpan(example: ExampleOutputs, { logitColumns }: SpanLayout): { first: number; last: number } {
  const logits = createColumnReader(example, logitColumns);
  const positions = listUnpaddedPositions(example[logitColumns[START_COLUMN].output], logits.rowCount);
  let bestSpan = { first: 0, last: 0 };
  let bestScore = -Infinity;
  for (const [index, first] of positions.entries()) {
    for (const last of positions.slice(index, index + MAX_SPAN_TOKENS)) {
      const score = logits.at(first, START_COLUMN) + logits.at(last, END_COLUMN);
      if (score > bestScore) {
        bestScore = score;
        bestSpan = { first, last };
      }
    }
  }
  return bestSpan;
}

/**
 * Finds the start and end logits: two vectors of equal length, or one output of shape [1, tokens, 2]. Either form is
 * accepted if a flag, config or name indicates the task (`isTaskKnown`). Two vectors are also accepted if the model
 * takes tokens.
 */
function findLogitColumns({ graph, examples, isTaskKnown }: TaskContext): OutputColumn[] | undefined {
  const floatOutputs = Object.entries(examples[0]).filter(([, { isInteger }]) => !isInteger);
  const vectorNames = floatOutputs.filter(([, tensor]) => isSingleVector(tensor)).map(([name]) => name);
  const haveSameLength = (example: ExampleOutputs): boolean =>
    example[vectorNames[0]].values.length === example[vectorNames[1]].values.length;
  if (vectorNames.length === 2 && examples.every(haveSameLength) && (isTaskKnown || takesTokens(graph.inputs))) {
    const startThenEnd = /end/i.test(vectorNames[0]) ? vectorNames.toReversed() : vectorNames;
    return startThenEnd.flatMap((name) => computeColumnStats(examples, name));
  }
  const [stackedName] = floatOutputs.find(([, { dims }]) => dims.length === 3 && dims[2] === 2) ?? [];
  return isTaskKnown && stackedName !== undefined ? computeColumnStats(examples, stackedName, -1) : undefined;
}

export const spansTask: Task<SpanLayout> = {
  findHeads(context) {
    const logitColumns = findLogitColumns(context);
    if (!logitColumns) return [];
    // The parts of the outputs that this head reads, each with its role.
    const outputSlices = [
      ...columnsToSlices('start logits', [logitColumns[START_COLUMN]]),
      ...columnsToSlices('end logits', [logitColumns[END_COLUMN]]),
    ];
    return [{ layout: { logitColumns }, outputSlices }];
  },
  createEvaluator: (layout) => ({
    evaluate(reference, candidate) {
      const expected = findBestSpan(reference, layout);
      const actual = findBestSpan(candidate, layout);
      return countAgreements([expected.first === actual.first && expected.last === actual.last]);
    },
    visualize: (example) => ({ tokenSpans: [findBestSpan(example, layout)] }),
  }),
};
