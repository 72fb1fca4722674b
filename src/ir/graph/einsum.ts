import { allNumbers } from './dims.js';
import type { Node } from './node.js';

/** One label for each axis. An ellipsis becomes as many numbered labels as it covers. */
export interface EinsumEquation {
  inputs: string[][];
  output: string[];
}

function labelsOf(term: string, covered: number): string[] {
  const [before, after] = term.split('...');
  const numbered = Array.from({ length: after === undefined ? 0 : covered }, (_, i) => String(covered - i));
  return [...before, ...numbered, ...(after ?? '')];
}

/** Nothing where the rank of an input is unknown. */
export function parseEinsum(node: Node, ranks: readonly (number | undefined)[]): EinsumEquation | undefined {
  const [left, right] = node.text('equation', '').replaceAll(' ', '').split('->');
  const terms = left.split(',');
  if (!allNumbers(ranks) || terms.length !== ranks.length) return undefined;
  const covered = terms.map((term, input) => ranks[input] - term.replace('...', '').length);
  const inputs = terms.map((term, input) => labelsOf(term, covered[input]));
  const letters = [...left.replace(/[.,]/g, '')];
  const implied = letters.filter((letter) => letters.indexOf(letter) === letters.lastIndexOf(letter)).sort();
  return { inputs, output: labelsOf(right ?? `...${implied.join('')}`, Math.max(...covered)) };
}
