import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { hasTokenRows } from '../../../ir/operators.js';
import { addAbsMax } from '../../../passes/lower/transformers/scale-per-token.js';

/** What the survey finds of a matrix of tokens, beyond what it finds of any tensor. */
export interface TokenStatistics {
  /** The share of its rounding error that a scale for each row would leave. */
  perTokenErrorRatio: number;
  /** Of each channel. A few huge tokens set the peaks, which therefore say little of these. */
  meanSquares: Float64Array;
}

/** From the probe's results, summed over the runs. */
export function computeTokenStatistics(totals: Float64Array, runs: number): TokenStatistics {
  const [apart, together] = totals;
  return {
    perTokenErrorRatio: Math.min(1, apart / together || 1),
    meanSquares: totals.subarray(2).map((total) => total / runs),
  };
}

/**
 * Adds an output for a matrix of tokens: the error of rounding it with a scale for each row, the same with one for all,
 * and its channels' mean squares. Both errors are with the channels smoothed.
 */
export function addTokenObserver(graph: Graph, x: Value, gradient: Value): string | undefined {
  if (![...x.consumers].some(hasTokenRows)) return undefined;
  const squared = (value: Value): Value => graph.op('Mul', [value, value]);
  const total = (...factors: Value[]): Value =>
    graph.op('ReduceSum', [factors.reduce((a, b) => graph.op('Mul', [a, b]))]);
  const rows = addAbsMax(graph, x, 1);
  const channels = addAbsMax(graph, x, 0);
  const sensitivity = squared(gradient);
  const apart = total(sensitivity, squared(rows), addAbsMax(graph, graph.op('Div', [x, rows]), 0));
  const together = total(sensitivity, channels, addAbsMax(graph, channels, 1));
  return graph.addOutput(
    graph.op('Concat', [apart, together, graph.reduce('ReduceMean', squared(x), [0], 1).output], { axis: 1 }),
  );
}
