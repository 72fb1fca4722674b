/**
 * Moves a Relu or a Clip(0, M) up past MaxPools and data-movement operators (such as Reshape and Transpose), to
 * directly after a Conv, a Gemm or an Add. There it fuses into that node's int8 kernel and costs nothing.
 */

import type { Node } from '../../ir/graph/node.js';
import { isReluLike, REARRANGING_OPS } from '../../ir/operators.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../rewrite.js';

/** Returns whether a ReLU-like activation can move from a node's output to its input. */
function commutesWithRelu(node: Node | undefined): node is Node {
  // Pad is among `REARRANGING_OPS`, but it adds fill values, which the activation could change.
  if (node === undefined || node.typeUnlessExcluded === 'Pad') return false;
  // A MaxPool's optional second output, the indices, could change.
  if (node.typeUnlessExcluded === 'MaxPool') return node.results.length === 1;
  // `isLayoutCopy` marks a Slice that an earlier rewrite added to rearrange or crop a feature map.
  return REARRANGING_OPS.has(node.typeUnlessExcluded) || (node.typeUnlessExcluded === 'Slice' && node.isLayoutCopy);
}

/** Hoists each ReLU-like activation that can reach a Conv, a Gemm or an Add along an unbranched path. */
export const hoistRelus: Rewrite = {
  name: 'hoist-relus',
  apply(graph) {
    for (const relu of iterateNodes(graph, 'Relu', 'Clip')) {
      if (!isReluLike(relu) || !relu.input.soleConsumer) continue;
      let chainInput = relu.input;
      while (commutesWithRelu(chainInput.producer) && chainInput.producer.input.soleConsumer) {
        chainInput = chainInput.producer.input;
      }
      const firstInChain = chainInput.soleConsumer;
      const canFuse = ['Conv', 'Gemm', 'Add'].includes(chainInput.producer?.typeUnlessExcluded ?? '');
      if (chainInput === relu.input || !firstInChain || !canFuse) continue;

      const hoisted = graph.addNode(relu.type, [chainInput, ...relu.inputs.slice(1)]);
      firstInChain.setInput(0, inheritNameAndPrecision(hoisted, relu));
      // The chain's output now holds the activated values, so it replaces the old activation's output. Disconnecting
      // the old activation first lets the chain's output take over the replaced tensor's name too.
      const chainOutput = relu.input;
      relu.setInput(0, undefined);
      graph.replace(relu.output, chainOutput);
    }
  },
};
