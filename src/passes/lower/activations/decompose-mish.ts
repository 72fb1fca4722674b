import { usesLowerings } from '../../../backends/targets/settings.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { matchGatedActivation } from '../../patterns/gated-activations.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../../rewrite.js';

/** The x of Mish(x), or of x · Tanh(Softplus(x)). */
function mishOf(node: Node): Value | undefined {
  if (node.op === 'Mish') return node.input;
  const gate = matchGatedActivation(node);
  const matches =
    gate?.steps.map(({ op }) => op).join() === 'Softplus,Tanh' && gate.steps.every(({ output }) => output.soleConsumer);
  return matches ? gate.x : undefined;
}

/** The runtime's Softplus takes a logarithm one value at a time. With t = Sigmoid(-x), Mish's gate is (1 - t²) / (1 + t²). */
export const decomposeMish: Rewrite = {
  name: 'decompose-mish',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const node of liveNodes(graph, 'Mish', 'Mul')) {
      const x = mishOf(node);
      if (x?.type !== 'float32') continue;
      const one = graph.scalar(1);
      const t = graph.op('Sigmoid', [graph.op('Neg', [x])]);
      const square = graph.op('Mul', [t, t]);
      const gate = graph.op('Div', [graph.op('Sub', [one, square]), graph.op('Add', [one, square])]);
      graph.replace(node.output, inheritNameAndPrecision(graph.add('Mul', [x, gate]), node));
    }
  },
};
