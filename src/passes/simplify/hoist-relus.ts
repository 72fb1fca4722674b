import type { Node } from '../../ir/graph/node.js';
import { isReluLike, VALUE_PRESERVING_OPS } from '../../ir/operators.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../rewrite.js';

function commutes(node: Node | undefined): node is Node {
  return (
    node !== undefined &&
    (node.op === 'MaxPool'
      ? node.results.length === 1
      : VALUE_PRESERVING_OPS.has(node.op) || (node.op === 'Slice' && node.isLayoutCopy))
  );
}

/** Moves a Relu or a Clip(0, M) up past MaxPools and reshapes, to the layer whose kernel can take it in. */
export const hoistRelus: Rewrite = {
  name: 'hoist-relus',
  apply(graph) {
    for (const node of liveNodes(graph, 'Relu', 'Clip')) {
      if (!isReluLike(node) || !node.input.soleConsumer) continue;
      let top = node.input;
      while (commutes(top.producer) && top.producer.op !== 'Pad' && top.producer.input.soleConsumer)
        top = top.producer.input;
      const mover = top.soleConsumer;
      if (top === node.input || !mover || !['Conv', 'Gemm', 'Add'].includes(top.producer?.op ?? '')) continue;
      mover.setInput(0, inheritNameAndPrecision(graph.add(node.type, [top, ...node.inputs.slice(1)]), node));
      // The rectifier's name goes to the tensor that now has its values.
      const moved = node.input;
      node.setInput(0, undefined);
      graph.replace(node.output, moved);
    }
  },
};
