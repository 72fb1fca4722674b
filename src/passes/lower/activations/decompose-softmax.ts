/**
 * Rewrites a Softmax over a feature map's channels as Exp(x - max) / sum.
 *
 * For any axis but the last, ONNX Runtime transposes the tensor, works through it one short row at a time, and
 * transposes it back. The decomposed form works on whole channel planes, and needs no Transpose.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { normalizeAxis } from '../../../ir/graph/dims.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { product } from '../../../ir/graph/tensor.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';
import { DECOMPOSE_SOFTMAX_DEFAULTS } from '../defaults.js';

/** A Softmax along one axis of `input`, which may be written as several nodes. */
interface SoftmaxMatch {
  input: Value;
  output: Value;
  axis: number;
}

/**
 * Describes a Softmax. If it sits between a Transpose and that Transpose's inverse, as old exporters write it, the
 * match includes both.
 */
function matchSoftmax(softmax: Node): SoftmaxMatch {
  const axis = normalizeAxis(softmax.number('axis', -1), softmax.input.dims?.length ?? 0);
  const before = softmax.input.producer;
  const after = softmax.output.soleConsumer;
  if (before?.typeUnlessExcluded === 'Transpose' && after?.typeUnlessExcluded === 'Transpose') {
    const perm = before.ints('perm');
    if (perm && after.ints('perm')?.every((from, to) => perm[from] === to)) {
      return { input: before.input, output: after.output, axis: perm[axis] };
    }
  }
  return { input: softmax.input, output: softmax.output, axis };
}

/**
 * Decomposes each float32 Softmax whose channel planes are large. A plane is all the elements on the axes after the
 * Softmax's axis.
 */
export const decomposeSoftmax: Rewrite = {
  name: 'decompose-softmax',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const softmax of iterateNodes(graph, 'Softmax')) {
      const { input, output, axis } = matchSoftmax(softmax);
      const planeElements = product(input.observedDims?.slice(axis + 1) ?? []);
      if (input.type !== 'float32' || planeElements < DECOMPOSE_SOFTMAX_DEFAULTS.minPlaneElements) continue;
      const max = graph.reduce('ReduceMax', input, [axis], 1).output;
      const exponentials = graph.op('Exp', [graph.op('Sub', [input, max])]);
      const totals = graph.op('ReduceSum', [exponentials, graph.ints([axis])]);
      graph.replace(output, inheritNameAndPrecision(graph.addNode('Div', [exponentials, totals]), softmax));
    }
  },
};
