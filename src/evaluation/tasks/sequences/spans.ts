import { takesTokens } from '../../../data/text/texts.js';
import {
  type ColumnStats,
  columnsToFields,
  computeColumnStats,
  createColumnReader,
  isSingleVector,
} from '../columns.js';
import { countAgreements, type Example, listUnpaddedPositions, type Task, type TaskContext } from '../task.js';

export interface SpanLayout {
  /** The logits of a span's start, and those of its end. */
  logitColumns: ColumnStats[];
}

/** Twice what transformers' pipeline allows by default. */
const LONGEST = 30;

function bestSpan(example: Example, { logitColumns }: SpanLayout): { first: number; last: number } {
  const { count, at } = createColumnReader(example, logitColumns);
  const real = listUnpaddedPositions(example[logitColumns[0].output], count);
  const best = { first: 0, last: 0, score: -Infinity };
  for (const [index, first] of real.entries()) {
    for (const last of real.slice(index, index + LONGEST)) {
      const score = at(first, 0) + at(last, 1);
      if (score > best.score) Object.assign(best, { first, last, score });
    }
  }
  return { first: best.first, last: best.last };
}

function endsIn({ graph, examples, hasEvidence }: TaskContext): ColumnStats[] | undefined {
  const floats = Object.entries(examples[0]).filter(([, { integer }]) => !integer);
  const rows = floats.filter(([, output]) => isSingleVector(output)).map(([name]) => name);
  const sameLength = (example: Example): boolean => example[rows[0]].values.length === example[rows[1]].values.length;
  if (rows.length === 2 && examples.every(sameLength) && (hasEvidence || takesTokens(graph.inputs))) {
    const inOrder = /end/i.test(rows[0]) ? rows.toReversed() : rows;
    return inOrder.flatMap((name) => computeColumnStats(examples, name));
  }
  const [joined] = floats.find(([, { dims }]) => dims.length === 3 && dims[2] === 2) ?? [];
  return hasEvidence && joined !== undefined ? computeColumnStats(examples, joined, -1) : undefined;
}

/** Start and end logits over a text: the same best span. */
export const spansTask: Task<SpanLayout> = {
  findHeads(clues) {
    const logitColumns = endsIn(clues);
    if (!logitColumns) return [];
    return [
      {
        layout: { logitColumns },
        fields: [
          ...columnsToFields('start logits', [logitColumns[0]]),
          ...columnsToFields('end logits', [logitColumns[1]]),
        ],
      },
    ];
  },
  createEvaluator: (layout) => ({
    evaluate(want, got) {
      const [ours, theirs] = [want, got].map((example) => bestSpan(example, layout));
      return countAgreements([ours.first === theirs.first && ours.last === theirs.last]);
    },
    visualize: (example) => ({ tokenSpans: [bestSpan(example, layout)] }),
  }),
};
