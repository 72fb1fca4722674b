import { inherit, liveNodes, type Rewrite } from '../rewrite/rewrite.js';

/** Drops the Flatten and Reshape that a raised opset puts around a Softmax, where only the last axis was flattened. */
export const simplifySoftmax: Rewrite = {
  name: 'simplify-softmax',
  apply(graph) {
    for (const softmax of liveNodes(graph, 'Softmax', 'LogSoftmax', 'Hardmax')) {
      const flatten = softmax.input.producer;
      const reshape = softmax.output.soleConsumer;
      if (flatten?.op !== 'Flatten' || reshape?.op !== 'Reshape' || softmax.number('axis', -1) !== -1) continue;
      const x = flatten.input;
      const shape = reshape.inputs[1]?.producer;
      const restores = shape?.op === 'Shape' && shape.input === x && !shape.attributes.size;
      if (!restores || !x.shape || ![-1, x.shape.length - 1].includes(flatten.number('axis', 1))) continue;
      graph.replace(reshape.output, inherit(graph.add(softmax.type, [x], { axis: -1 }), softmax));
    }
  },
};
