/**
 * Rewrites Reshape(Softmax(Flatten(x))) as Softmax(x) where the Softmax covers only the last axis of x.
 *
 * Before opset 13, Softmax, LogSoftmax and Hardmax flattened their input to a matrix. Upgrading the opset keeps that
 * meaning with an explicit Flatten and Reshape, which are redundant in this case.
 */

import { sameDims } from '../../ir/graph/dims.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../rewrite.js';

/** Removes the redundant Flatten and Reshape around a Softmax, a LogSoftmax or a Hardmax. */
export const simplifySoftmax: Rewrite = {
  name: 'simplify-softmax',
  apply(graph) {
    for (const softmax of iterateNodes(graph, 'Softmax', 'LogSoftmax', 'Hardmax')) {
      const flatten = softmax.input.producer;
      const reshape = softmax.output.soleConsumer;
      if (
        flatten?.typeUnlessExcluded !== 'Flatten' ||
        reshape?.typeUnlessExcluded !== 'Reshape' ||
        softmax.number('axis', -1) !== -1
      )
        continue;
      const { input } = flatten;
      if (!input.dims || !sameDims(input, reshape.output)) continue;
      const rowsAreLastAxis = [-1, input.dims.length - 1].includes(flatten.number('axis', 1));
      if (!rowsAreLastAxis) continue;
      graph.replace(
        reshape.output,
        inheritNameAndPrecision(graph.addNode(softmax.type, [input], { axis: -1 }), softmax),
      );
    }
  },
};
