import { usesLowerings } from '../../../backends/targets/settings.js';
import { sameChannels, sampleElementCount } from '../../../ir/graph/dims.js';
import { asConv, isPointwise } from '../../../ir/graph/layer.js';
import { isLinearResize } from '../../../ir/operators.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../../rewrite.js';

/** A 1×1 Conv after a Resize that enlarges the map moves before it. Each new pixel is a mean of old ones, so the two commute. */
export const pointwiseBeforeResize: Rewrite = {
  name: 'pointwise-before-resize',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const resize of liveNodes(graph, 'Resize')) {
      const conv = asConv(resize.output.soleConsumer);
      const x = resize.input;
      if (!conv || !isPointwise(conv) || !isLinearResize(resize) || !sameChannels(x, resize.output)) continue;
      // A Resize to given sizes names the count of channels too.
      const fits = resize.inputs[3]
        ? conv.outputs === conv.groupInputs
        : conv.outputs <= conv.groupInputs && resize.inputs[2]?.constant?.numbers()[1] === 1;
      if (!fits || sampleElementCount(x) >= sampleElementCount(resize.output)) continue;
      const { inputs, attributes, id } = conv.node;
      const mixed = inheritNameAndPrecision(
        graph.add('Conv', inputs.with(0, x), Object.fromEntries(attributes), `${id}_small`),
        conv.node,
      );
      graph.replace(
        conv.node.output,
        inheritNameAndPrecision(
          graph.add('Resize', [mixed, ...resize.inputs.slice(1)], Object.fromEntries(resize.attributes)),
          resize,
        ),
      );
    }
  },
};
