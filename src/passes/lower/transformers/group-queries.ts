import { staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../../rewrite.js';
import { isTransposeWithPerm, matchRepeatKv, splitScalarFactor } from './attention-patterns.js';

function group(graph: Graph, node: Node): void {
  const [left, right] = node.operands.map(splitScalarFactor);
  const turn = right.x.producer;
  const isTurned = isTransposeWithPerm(turn, [0, 1, 3, 2]);
  const repeated = isTurned ? turn.input : right.x;
  const shared = matchRepeatKv(repeated);
  const [few, many] = [staticAxisSize(shared, 1), staticAxisSize(repeated, 1)];
  if (!shared || !few || !many || left.x.dims?.length !== 4 || staticAxisSize(left.x, 1) !== many) return;

  const inHeads = (x: Value, heads: number): Value => graph.op('Reshape', [x, graph.ints([0, heads, -1, 0])]);
  const operand = isTurned ? graph.op('Transpose', [shared], { perm: [0, 1, 3, 2] }) : shared;
  const product = inheritNameAndPrecision(graph.add('MatMul', [inHeads(left.x, few), operand]), node);
  const factor = left.factor * right.factor;
  graph.replace(node.output, inHeads(factor === 1 ? product : graph.op('Mul', [product, graph.scalar(factor)]), many));
  for (const reader of [...repeated.consumers].filter(({ op, attributes }) => op === 'Shape' && !attributes.size)) {
    const sizes = graph.op('Shape', [shared]);
    const picksOthers = [...reader.output.consumers].every(
      ({ op, inputs }) => op === 'Gather' && [0, 2, 3].includes(inputs[1]?.scalar ?? 1),
    );
    graph.replace(reader.output, picksOthers ? sizes : graph.op('Mul', [sizes, graph.ints([1, many / few, 1, 1])]));
  }
}

/**
 * Grouped-query attention is exported with a copy of the KV cache for each query head. The queries that share a head
 * become the rows of one product instead, so the cache is read once and never copied.
 */
export const groupQueries: Rewrite = {
  name: 'group-queries',
  apply(graph) {
    for (const node of liveNodes(graph, 'MatMul'))
      if (node.operands.every(({ type }) => type === 'float32')) group(graph, node);
  },
};
