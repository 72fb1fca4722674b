/**
 * Runs float attention over long sequences one head at a time, so that each head's scores stay in the CPU cache between
 * the two MatMuls. The tensors have the shape [batch, heads, rows, columns].
 */
import { allowsInt8KernelRewrites } from '../../../../backends/targets/settings.js';
import { observedElementCount, staticAxisSize } from '../../../../ir/graph/dims.js';
import type { Node, Value } from '../../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../../ir/graph/qdq.js';
import type { Rewrite } from '../../../../passes/rewrite.js';
import { SPLIT_ATTENTION_HEADS_DEFAULTS } from '../defaults.js';
import { findFloatNodes } from './float-nodes.js';

const RANK = 4;
const HEAD_AXIS = 1;
/** The operators that scale or mask the scores. */
const SCORE_ARITHMETIC_OPS = new Set(['Add', 'Mul', 'Div']);

/** The nodes that follow the query-key MatMul of an attention block. */
interface AttentionTail {
  /** The nodes from the raw scores to the attention weights. The last one is the Softmax. */
  scoreNodes: Node[];
  /** The MatMul of the attention weights and the values. */
  valueMatMul: Node;
}

/** Returns whether an operand, such as a scale or a mask, is the same for every head. */
function broadcastsOverHeads({ dims }: Value): boolean {
  return dims !== undefined && (dims.length < 3 || dims.at(-3) === 1);
}

/** Returns whether a consumer of the scores can run on one head at a time, with its other operand unchanged. */
function canRunPerHead(node: Node, scores: Value): boolean {
  if (node.typeUnlessExcluded === 'Softmax') return [-1, RANK - 1].includes(node.number('axis', -1));
  const isElementwise =
    SCORE_ARITHMETIC_OPS.has(node.typeUnlessExcluded) && node.input === scores && node.output.dims?.length === RANK;
  return isElementwise && broadcastsOverHeads(node.operands[1]);
}

/** Matches scaling and masking → Softmax → MatMul after a MatMul that may be the product of queries and keys. */
function matchAttentionTail(scoreMatMul: Node): AttentionTail | undefined {
  const scoreNodes: Node[] = [];
  let scores = scoreMatMul.output;
  for (let node = scores.soleConsumer; node; node = scores.soleConsumer) {
    if (node.typeUnlessExcluded === 'MatMul') {
      const readsSoftmax = node.input === scores && scoreNodes.at(-1)?.typeUnlessExcluded === 'Softmax';
      return readsSoftmax ? { scoreNodes, valueMatMul: node } : undefined;
    }
    if (!canRunPerHead(node, scores)) break;
    scoreNodes.push(node);
    scores = node.output;
  }
  return undefined;
}

/**
 * The rewrite that splits the queries, keys and values by head, repeats the attention block for each, and concatenates
 * the outputs.
 */
export const splitAttentionHeads: Rewrite = {
  name: 'split-attention-heads',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const scoreMatMul of findFloatNodes(graph, 'MatMul')) {
      // `maxUnsplitScores` is a number of elements, over all heads.
      const exceedsCache = observedElementCount(scoreMatMul.output) > SPLIT_ATTENTION_HEADS_DEFAULTS.maxUnsplitScores;
      const tail = exceedsCache ? matchAttentionTail(scoreMatMul) : undefined;
      const headCount = staticAxisSize(scoreMatMul.input, HEAD_AXIS) ?? 1;
      if (!tail || headCount < 2) continue;

      const { scoreNodes, valueMatMul } = tail;
      const operands = [...scoreMatMul.operands, valueMatMul.operands[1]];
      // A dequantized operand is not split, since the Split would separate its DequantizeLinear from the MatMul.
      const canSplit = (operand: Value): boolean =>
        operand.dims?.length === RANK &&
        staticAxisSize(operand, HEAD_AXIS) === headCount &&
        !findDequantizeProducer(operand);
      if (!operands.every(canSplit)) continue;

      const [queries, keys, values] = operands.map((operand) =>
        graph.split(operand, Array<number>(headCount).fill(1), HEAD_AXIS),
      );
      const headOutputs = queries.map((query, head) => {
        let scores = graph.op('MatMul', [query, keys[head]], {}, scoreMatMul.id);
        for (const node of scoreNodes) scores = graph.op(node.type, [scores, ...node.operands.slice(1)]);
        return graph.op('MatMul', [scores, values[head]], {}, valueMatMul.id);
      });
      graph.replace(valueMatMul.output, graph.op('Concat', headOutputs, { axis: HEAD_AXIS }));
    }
  },
};
