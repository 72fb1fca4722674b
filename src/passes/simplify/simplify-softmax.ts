import { sameDims } from '../../ir/graph/dims.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../rewrite.js';

/** Drops the Flatten and Reshape that a raised opset puts around a Softmax, where only the last axis was flattened. */
export const simplifySoftmax: Rewrite = {
  name: 'simplify-softmax',
  apply(graph) {
    for (const softmax of liveNodes(graph, 'Softmax', 'LogSoftmax', 'Hardmax')) {
      const flatten = softmax.input.producer;
      const reshape = softmax.output.soleConsumer;
      if (flatten?.op !== 'Flatten' || reshape?.op !== 'Reshape' || softmax.number('axis', -1) !== -1) continue;
      const x = flatten.input;
      if (!x.dims || !sameDims(x, reshape.output) || ![-1, x.dims.length - 1].includes(flatten.number('axis', 1)))
        continue;
      graph.replace(reshape.output, inheritNameAndPrecision(graph.add(softmax.type, [x], { axis: -1 }), softmax));
    }
  },
};
