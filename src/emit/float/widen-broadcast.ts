import { allNumbers, seenSize } from '../../graph/dims.js';
import type { Graph } from '../../graph/graph.js';
import type { Dim, Node, Value } from '../../graph/node.js';
import { product } from '../../graph/tensor.js';
import type { Rewrite } from '../../rewrite/rewrite.js';
import { lowers } from '../../targets/settings.js';
import { floatNodes } from './float-nodes.js';

/** Starting a run costs about as much as forty values do. One below `short` is lengthened to `long` or more. */
const RUN = { short: 8, long: 64 };
/** On fewer values, one more node costs more than it saves. */
const LEAST_VALUES = 2 ** 12;

/** How many values of the result the kernel does in one go: while the operand keeps step with it, or stands still. */
function runOf(operand: readonly Dim[], result: readonly number[]): { length: number; keepsStep: boolean } {
  const axes = result.map((size, axis) => ({ size, keepsStep: (operand.at(axis - result.length) ?? 1) !== 1 }));
  const moving = axes.filter(({ size }) => size > 1);
  const keepsStep = moving.at(-1)?.keepsStep ?? true;
  const run = moving.slice(moving.findLastIndex((axis) => axis.keepsStep !== keepsStep) + 1);
  return { length: product(run.map(({ size }) => size)), keepsStep };
}

/** The fewest last axes that make a long run, or else all that are fixed. */
function lastSizes({ dims = [] }: Value): readonly number[] {
  let sizes: readonly number[] = [];
  for (let count = 1; count <= dims.length && product(sizes) < RUN.long; count++) {
    const more = dims.slice(-count);
    if (!allNumbers(more)) break;
    sizes = more;
  }
  return sizes;
}

function widen(graph: Graph, node: Node): void {
  if (node.output.type !== 'float32' || seenSize(node.output) < LEAST_VALUES) return;
  const sizes = lastSizes(node.output);
  for (const [index, x] of node.operands.entries()) {
    if (!x.dims || product(sizes) < 2 * RUN.short || product(sizes) > LEAST_VALUES) continue;
    const { length, keepsStep } = runOf(x.dims, sizes);
    // Repeating single values is as slow as what it would spare, unless the runtime does it once, at load.
    if (length < RUN.short && (keepsStep || x.constant))
      node.setInput(index, graph.op('Expand', [x, graph.ints(sizes)]));
  }
}

/**
 * The runtime starts anew each time that a broadcast operand runs out, as after the two coordinates of a point.
 * Such an operand is first repeated over the last few axes.
 */
export const widenBroadcast: Rewrite = {
  name: 'widen-broadcast',
  suits: lowers,
  apply(graph) {
    for (const node of floatNodes(graph, 'Add', 'Sub', 'Mul', 'Div')) widen(graph, node);
  },
};
