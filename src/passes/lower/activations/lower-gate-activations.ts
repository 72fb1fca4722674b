import { usesLowerings } from '../../../backends/targets/settings.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { inheritNameAndPrecision, isFeatureMap, liveNodes, type Rewrite } from '../../rewrite.js';

/**
 * Spells out HardSigmoid and HardSwish, which have no integer kernel. Their affine step then goes into a Conv,
 * whose Q does the clipping.
 */
export const lowerGateActivations: Rewrite = {
  name: 'lower-gate-activations',
  isEnabled: usesLowerings,
  apply(graph, { target }) {
    const inside = findInt8ConvRegion(graph, target);
    for (const node of liveNodes(graph, 'HardSigmoid', 'HardSwish')) {
      if (!inside.has(node) || !isFeatureMap(node.input)) continue;
      const swish = node.op === 'HardSwish';
      const [alpha, beta] = swish ? [1 / 6, 0.5] : [node.number('alpha', 0.2), node.number('beta', 0.5)];
      const sloped = graph.op('Mul', [node.input, graph.scalar(alpha)]);
      const line = graph.op('Add', [sloped, graph.scalar(beta)], {}, `${node.id}_line`);
      const gate = graph.add('Clip', [line, graph.scalar(0), graph.scalar(1)], {}, `${node.id}_gate`);
      graph.replace(
        node.output,
        inheritNameAndPrecision(swish ? graph.add('Mul', [node.input, gate.output]) : gate, node),
      );
    }
  },
};
