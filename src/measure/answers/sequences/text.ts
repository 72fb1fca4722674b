import { takesTokens } from '../../../data/texts/texts.js';
import { columnsOf, isProbability, Rows } from '../columns.js';
import { type Clues, eachOutput, type Kind, type Output, verdictOf } from '../kind.js';

/** The blank lies between the characters and after the line, so it wins at least this share of the steps. */
const LEAST_BLANKS = 0.25;
const LEAST_STEPS = 8;

export function blankOf({ graph, examples, forced, facts }: Clues, name: string): number | undefined {
  if (!forced && (takesTokens(graph.inputs) || Object.keys(examples[0]).length > 1)) return undefined;
  const output = examples[0][name];
  const tables = examples.map((example) => new Rows(example[name], -1));
  if (output.integer || output.dims.length < 2 || tables[0].width < 3) return undefined;
  if (!forced && (output.dims.length !== 3 || tables[0].count < LEAST_STEPS)) return undefined;
  const tops = tables.flatMap((table) => [...table.tops()]);
  const [first, last] = [0, tables[0].width - 1].map(
    (label) => tops.filter((top) => top === label).length / tops.length,
  );
  if (forced && facts.blank !== undefined) return facts.blank;
  if (forced) return last > first ? tables[0].width - 1 : 0;
  const [all] = columnsOf(examples, name);
  // Probabilities of a line sum to 1 at each step, and a detector's do not.
  if (isProbability(all) && Math.abs(all.mean * tables[0].width - 1) > 1e-2) return undefined;
  // A raw head's rows mix fields of boxes with probabilities.
  const fields = isProbability(all) ? [] : columnsOf(examples.slice(0, 1), name, -1);
  const varies = new Set(tops).size > 2 && !fields.some(isProbability);
  return varies && Math.max(first, last) >= LEAST_BLANKS ? (last > first ? tables[0].width - 1 : 0) : undefined;
}

export function decodeCtc(output: Output, blank: number): number[] {
  return [...new Rows(output, -1).tops()].filter((label, step, all) => label !== blank && label !== all[step - 1]);
}

/** A sequence of classes with a blank (CTC), which must decode to the same line. */
export const text: Kind<{ output: string; blank: number }> = {
  find: eachOutput('character scores', (clues, name) => {
    const blank = blankOf(clues, name);
    return blank !== undefined && { blank };
  }),
  open: ({ output, blank }) => ({
    judge: (want, got) => verdictOf([String(decodeCtc(want[output], blank)) === String(decodeCtc(got[output], blank))]),
    show: (example) => ({ characters: decodeCtc(example[output], blank) }),
  }),
};
