import { usesLowerings } from '../../../backends/targets/settings.js';
import { normalizeAxis } from '../../../ir/graph/dims.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { product } from '../../../ir/graph/tensor.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../../rewrite.js';

/** With fewer rows, the four more nodes cost more than they save. */
const LEAST_ROWS = 256;

/** A Softmax on the last axis with a Transpose on each side, as old exporters write one on the channels. */
function withoutTransposes(node: Node, axis: number): { x: Value; end: Value; axis: number } | undefined {
  const before = node.input.producer;
  const after = node.output.soleConsumer;
  const [there, back] = [before, after].map((step) => (step?.op === 'Transpose' ? step.ints('perm') : undefined));
  if (!before || !after || !there || !back?.every((from, at) => there[from] === at)) return undefined;
  return { x: before.input, end: after.output, axis: there[axis] };
}

/** A Softmax across channels becomes arithmetic on whole planes, so that nothing is transposed or done row by row. */
export const decomposeSoftmax: Rewrite = {
  name: 'decompose-softmax',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const node of liveNodes(graph, 'Softmax')) {
      const rank = node.input.dims?.length ?? 0;
      const own = normalizeAxis(node.number('axis', -1), rank);
      const { x, end, axis } = withoutTransposes(node, own) ?? { x: node.input, end: node.output, axis: own };
      if (x.type !== 'float32' || product(x.sampleDims?.slice(axis + 1) ?? []) < LEAST_ROWS) continue;
      const powers = graph.op('Exp', [graph.op('Sub', [x, graph.reduce('ReduceMax', x, [axis], 1).output])]);
      const totals = graph.op('ReduceSum', [powers, graph.ints([axis])]);
      graph.replace(end, inheritNameAndPrecision(graph.add('Div', [powers, totals]), node));
    }
  },
};
