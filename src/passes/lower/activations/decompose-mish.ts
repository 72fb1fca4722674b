/**
 * Rewrites Mish, x · Tanh(Softplus(x)), as x · (1 - t²) / (1 + t²) with t = Sigmoid(-x), which is the same function.
 * ONNX Runtime's Softplus takes a logarithm one element at a time, whereas Sigmoid and the arithmetic are vectorized.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { matchGatedActivation } from '../../patterns/gated-activations.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';

/** Returns x if the node is Mish(x), or the Mul of x · Tanh(Softplus(x)). */
function matchMishInput(node: Node): Value | undefined {
  if (node.typeUnlessExcluded === 'Mish') return node.input;
  // A gated activation is x · gate(x), and `gateNodes` compute gate(x), in order.
  const gated = matchGatedActivation(node);
  if (gated?.gateNodes.map(({ typeUnlessExcluded: op }) => op).join() !== 'Softplus,Tanh') return undefined;
  return gated.gateNodes.every(({ output }) => output.soleConsumer) ? gated.input : undefined;
}

/** Replaces each float32 Mish with arithmetic on one Sigmoid, if the target allows rewrites for ONNX Runtime's kernels. */
export const decomposeMish: Rewrite = {
  name: 'decompose-mish',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const node of iterateNodes(graph, 'Mish', 'Mul')) {
      const x = matchMishInput(node);
      if (x?.type !== 'float32') continue;
      const one = graph.scalar(1);
      const t = graph.op('Sigmoid', [graph.op('Neg', [x])]);
      const tSquared = graph.op('Mul', [t, t]);
      const gate = graph.op('Div', [graph.op('Sub', [one, tSquared]), graph.op('Add', [one, tSquared])]);
      graph.replace(node.output, inheritNameAndPrecision(graph.addNode('Mul', [x, gate]), node));
    }
  },
};
