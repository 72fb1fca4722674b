import { columnsOf, isProbability, Rows } from './columns.js';
import { type Clues, type Example, type Recognizer, verdictOf } from './task.js';

/** The blank lies between the characters and after the line, so it wins at least this share of the steps. */
const LEAST_BLANKS = 0.25;
const LEAST_STEPS = 8;

function blankOf({ examples, forced }: Clues, name: string): number | undefined {
  const output = examples[0][name];
  const tables = examples.map((example) => new Rows(example[name], -1));
  if (output.integer || output.dims.length < 2 || tables[0].width < 3) return undefined;
  if (!forced && (output.dims.length !== 3 || tables[0].count < LEAST_STEPS)) return undefined;
  const tops = tables.flatMap((table) => [...table.tops()]);
  const [first, last] = [0, tables[0].width - 1].map(
    (label) => tops.filter((top) => top === label).length / tops.length,
  );
  if (forced) return last > first ? tables[0].width - 1 : 0;
  const [all] = columnsOf(examples, name);
  // Probabilities of a line sum to 1 at each step, and a detector's do not.
  if (isProbability(all) && Math.abs(all.mean * tables[0].width - 1) > 1e-2) return undefined;
  // A raw head's rows mix fields of boxes with probabilities.
  const fields = isProbability(all) ? [] : columnsOf(examples.slice(0, 1), name, -1);
  const varies = new Set(tops).size > 2 && !fields.some(isProbability);
  return varies && Math.max(first, last) >= LEAST_BLANKS ? (last > first ? tables[0].width - 1 : 0) : undefined;
}

/** A sequence of classes with a blank (CTC), which must decode to the same line. */
export const recognizeText: Recognizer = (clues) => {
  const names = Object.keys(clues.examples[0]);
  const blank = names.length === 1 || clues.forced ? blankOf(clues, names[0]) : undefined;
  if (blank === undefined) return undefined;
  const decode = (example: Example): number[] =>
    [...new Rows(example[names[0]], -1).tops()].filter(
      (label, step, all) => label !== blank && label !== all[step - 1],
    );
  return {
    kind: 'text',
    judge: (want, got) => [verdictOf([String(decode(want)) === String(decode(got))])],
    show: (example) => ({ characters: decode(example) }),
  };
};
