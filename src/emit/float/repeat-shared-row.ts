import { seenSize } from '../../graph/dims.js';
import type { Graph } from '../../graph/graph.js';
import type { Node, Value } from '../../graph/node.js';
import type { Rewrite } from '../../rewrite/rewrite.js';
import { lowers } from '../../targets/settings.js';
import { floatNodes } from './float-nodes.js';

/** Beyond this length, starting a row costs less than reading the repeated one does. */
const LONGEST_ROW = 128;
/** Repeating costs as much as adding the row to one matrix, and a few nodes. */
const LEAST_MATRICES = 8;

/** The stack of matrices that a node adds `row` to. */
function matricesAt(add: Node, row: Value): Value | undefined {
  const other = add.op === 'Add' ? add.operands.find((x) => x !== row) : undefined;
  const height = other?.dims?.at(-2);
  return height === undefined || height === 1 ? undefined : other;
}

function isShortRow(x: Value): boolean {
  // Integer kernels read a DQ's result too, and must go on reading it directly.
  const isFloat = x.type === 'float32' && !x.constant && x.producer?.op !== 'DequantizeLinear';
  const width = x.seen?.at(-1) ?? 0;
  return isFloat && x.dims?.at(-2) === 1 && width > 1 && width <= LONGEST_ROW;
}

function repeatRow(graph: Graph, node: Node): void {
  const row = node.operands.find(isShortRow);
  const matrices = row && matricesAt(node, row);
  if (!row || !matrices) return;
  // The height is read off this node's matrices, which only the Adds from here on come after.
  const onward = graph.nodes().filter((add) => row.consumers.has(add));
  const isAlike = (add: Node): boolean => matricesAt(add, row)?.dims?.at(-2) === matrices.dims?.at(-2);
  const adds = onward.slice(onward.indexOf(node)).filter(isAlike);
  const repeatedSize = seenSize(row) * (matrices.seen?.at(-2) ?? Infinity);
  if (!(adds.length * seenSize(matrices) >= LEAST_MATRICES * repeatedSize)) return;

  const height = graph.op('Gather', [graph.op('Shape', [matrices]), graph.ints([-2])]);
  const repeated = graph.op('Expand', [row, graph.op('Concat', [height, graph.ints([1])], { axis: 0 })]);
  for (const add of adds) add.replaceInput(row, repeated);
}

/**
 * The runtime adds a broadcast row to one row at a time, as with an attention mask in every head of every layer.
 * Repeated once to the matrices' height, it is added to a whole matrix at a time.
 */
export const repeatSharedRow: Rewrite = {
  name: 'repeat-shared-row',
  suits: lowers,
  apply(graph) {
    for (const node of floatNodes(graph, 'Add')) repeatRow(graph, node);
  },
};
