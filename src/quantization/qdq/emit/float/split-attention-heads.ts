import { usesLowerings } from '../../../../backends/targets/settings.js';
import { sampleElementCount, staticAxisSize } from '../../../../ir/graph/dims.js';
import type { Node, Value } from '../../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../../ir/graph/qdq.js';
import type { Rewrite } from '../../../../passes/rewrite.js';
import { findFloatNodes } from './float-nodes.js';

/** More scores than this leave the cache between the two products. With fewer, the Splits cost more than they save. */
const CACHED_SCORES = 2 ** 21;
const HEAD_AXIS = 1;
const ARITHMETIC = new Set(['Add', 'Mul', 'Div']);

function isAlikeForAllHeads({ dims }: Value): boolean {
  return dims !== undefined && (dims.length < 3 || dims.at(-3) === 1);
}

function keepsHeadsApart(node: Node, scores: Value): boolean {
  if (node.op === 'Softmax') return [-1, 3].includes(node.number('axis', -1));
  const isByValue = ARITHMETIC.has(node.op) && node.input === scores && node.output.dims?.length === 4;
  return isByValue && isAlikeForAllHeads(node.operands[1]);
}

/** The steps from the scores to the shares, and the MatMul that weighs the values by those. */
function attentionFrom(first: Node): { steps: Node[]; last: Node } | undefined {
  const steps: Node[] = [];
  let scores = first.output;
  for (let node = scores.soleConsumer; node; node = scores.soleConsumer) {
    if (node.op === 'MatMul')
      return node.input === scores && steps.at(-1)?.op === 'Softmax' ? { steps, last: node } : undefined;
    if (!keepsHeadsApart(node, scores)) break;
    steps.push(node);
    scores = node.output;
  }
  return undefined;
}

/** Attention over many positions runs one head at a time, whose scores then stay in the cache. */
export const splitAttentionHeads: Rewrite = {
  name: 'split-attention-heads',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const first of findFloatNodes(graph, 'MatMul')) {
      const attention = sampleElementCount(first.output) > CACHED_SCORES ? attentionFrom(first) : undefined;
      const heads = staticAxisSize(first.input, HEAD_AXIS) ?? 1;
      if (!attention || heads < 2) continue;
      const { steps, last } = attention;
      const operands = [...first.operands, last.operands[1]];
      if (
        !operands.every(
          (x) => x.dims?.length === 4 && staticAxisSize(x, HEAD_AXIS) === heads && !findDequantizeProducer(x),
        )
      )
        continue;
      const [queries, keys, values] = operands.map((x) => graph.split(x, Array<number>(heads).fill(1), HEAD_AXIS));
      const each = queries.map((query, head) => {
        const scores = graph.op('MatMul', [query, keys[head]], {}, first.id);
        const shares = steps.reduce((x, { type, operands: own }) => graph.op(type, [x, ...own.slice(1)]), scores);
        return graph.op('MatMul', [shares, values[head]], {}, last.id);
      });

      graph.replace(last.output, graph.op('Concat', each, { axis: HEAD_AXIS }));
    }
  },
};
