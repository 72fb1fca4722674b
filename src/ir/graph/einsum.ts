/** Parses the equation of an ONNX Einsum node. */

import { allNumbers } from './dims.js';
import type { Node } from './node.js';

/**
 * The label of each axis of each input, and of the output. An ellipsis is expanded into numbered labels that count down
 * to "1", so that broadcast axes line up from the right.
 */
export interface EinsumEquation {
  inputs: string[][];
  output: string[];
}

/** Splits a term such as "b...ij" into axis labels. `ellipsisRank` is the number of axes that "..." stands for. */
function expandTerm(term: string, ellipsisRank: number): string[] {
  const [before, after] = term.split('...');
  const ellipsisLabels = Array.from({ length: after === undefined ? 0 : ellipsisRank }, (_, i) =>
    String(ellipsisRank - i),
  );
  return [...before, ...ellipsisLabels, ...(after ?? '')];
}

/** Parses the node's equation, given the rank of each input. Returns undefined if a rank is unknown. */
export function parseEinsum(node: Node, ranks: readonly (number | undefined)[]): EinsumEquation | undefined {
  const [inputSide, outputSide] = node.text('equation', '').replaceAll(' ', '').split('->');
  const terms = inputSide.split(',');
  if (!allNumbers(ranks) || terms.length !== ranks.length) return undefined;
  const ellipsisRanks = terms.map((term, input) => ranks[input] - term.replace('...', '').length);
  const inputs = terms.map((term, input) => expandTerm(term, ellipsisRanks[input]));
  const letters = [...inputSide.replace(/[.,]/g, '')];
  // Without "->", the output has the ellipsis axes, and then the letters that occur only once, in alphabetical order.
  const unrepeatedLetters = letters.filter((letter) => letters.indexOf(letter) === letters.lastIndexOf(letter)).sort();
  return { inputs, output: expandTerm(outputSide ?? `...${unrepeatedLetters.join('')}`, Math.max(...ellipsisRanks)) };
}
