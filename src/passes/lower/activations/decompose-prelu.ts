import { usesLowerings } from '../../../backends/targets/settings.js';
import { addPerChannelConstant, readPerChannelConstant } from '../../../ir/graph/affine.js';
import { inheritNameAndPrecision, isFeatureMap, liveNodes, type Rewrite } from '../../rewrite.js';

/**
 * The runtime's PRelu takes ten times as long as a Mul, and has no integer form. It becomes x + (slope - 1) · Min(x, 0),
 * which in integers is a Clip on the codes, a helper and an Add.
 */
export const decomposePrelu: Rewrite = {
  name: 'decompose-prelu',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const node of liveNodes(graph, 'PRelu')) {
      const x = node.input;
      const slopes = readPerChannelConstant(node.inputs[1], x, 1);
      if (!slopes || !isFeatureMap(x)) continue;
      if (slopes.every((slope) => slope === slopes[0])) {
        graph.replace(
          node.output,
          inheritNameAndPrecision(graph.add('LeakyRelu', [x], { alpha: { float: slopes[0] } }), node),
        );
        continue;
      }
      const negatives = graph.op('Clip', [x, undefined, graph.scalar(0)], {}, `${node.id}_negatives`);
      const factors = slopes.map((slope) => slope - 1);
      const change = graph.op('Mul', [negatives, addPerChannelConstant(graph, factors, x, 1)], {}, `${node.id}_change`);
      graph.replace(node.output, inheritNameAndPrecision(graph.add('Add', [x, change]), node));
    }
  },
};
