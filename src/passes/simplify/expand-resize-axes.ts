import { Tensor } from '../../ir/graph/tensor.js';
import { liveNodes, type Rewrite } from '../rewrite.js';

/** Gives a Resize a scale or a size for every axis. The runtime fails on `axes` when it moves a Transpose through. */
export const expandResizeAxes: Rewrite = {
  name: 'expand-resize-axes',
  apply(graph) {
    for (const node of liveNodes(graph, 'Resize')) {
      const [x, , scales, sizes] = node.inputs;
      const rank = x?.dims?.length ?? 0;
      const axes = node.ints('axes')?.map((axis) => (axis + rank) % rank);
      const crops = node.text('coordinate_transformation_mode', '').startsWith('tf_crop');
      if (!axes || !rank || crops || node.text('keep_aspect_ratio_policy', 'stretch') !== 'stretch') continue;
      const known = sizes ? undefined : scales?.constant?.numbers();
      const byAxis = Array.from({ length: rank }, (_, axis) => known?.[axes.indexOf(axis)] ?? 1);
      const whole = graph.constant(Tensor.from('float32', byAxis));
      if (sizes) node.setInput(3, graph.op('ScatterElements', [graph.op('Shape', [x]), graph.ints(axes), sizes]));
      else node.setInput(2, known ? whole : graph.op('ScatterElements', [whole, graph.ints(axes), scales]));
      node.unset('axes');
    }
  },
};
