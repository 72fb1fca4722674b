/**
 * Rewrites a Resize that has the `axes` attribute into one with a scale or a size for every axis. ONNX Runtime fails on
 * `axes` when its layout optimizer moves a Transpose through the Resize.
 */

import { Tensor } from '../../ir/graph/tensor.js';
import { iterateNodes, type Rewrite } from '../rewrite.js';

/** Removes `axes` from each Resize that neither crops nor keeps the aspect ratio. */
export const expandResizeAxes: Rewrite = {
  name: 'expand-resize-axes',
  apply(graph) {
    for (const resize of iterateNodes(graph, 'Resize')) {
      const [input, , scales, sizes] = resize.inputs;
      const rank = input?.dims?.length ?? 0;
      const axes = resize.ints('axes')?.map((axis) => (axis + rank) % rank);
      const crops = resize.text('coordinate_transformation_mode', '').startsWith('tf_crop');
      const keepsAspectRatio = resize.text('keep_aspect_ratio_policy', 'stretch') !== 'stretch';
      if (!axes || !rank || crops || keepsAspectRatio) continue;

      const constantScales = sizes ? undefined : scales?.constant?.numbers();
      const scaleByAxis = Array.from({ length: rank }, (_, axis) => constantScales?.[axes.indexOf(axis)] ?? 1);
      const fullScales = graph.constant(Tensor.from('float32', scaleByAxis));
      if (sizes) {
        // The axes that are not listed keep the input's sizes.
        resize.setInput(3, graph.op('ScatterElements', [graph.op('Shape', [input]), graph.ints(axes), sizes]));
      } else if (constantScales) {
        resize.setInput(2, fullScales);
      } else {
        // The scales are computed at run time, and are scattered into a vector of ones.
        resize.setInput(2, graph.op('ScatterElements', [fullScales, graph.ints(axes), scales]));
      }
      resize.removeAttribute('axes');
    }
  },
};
