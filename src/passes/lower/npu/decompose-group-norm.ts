/**
 * Rewrites a GroupNormalization as an InstanceNormalization of its groups, and a per-channel scale and shift. Qualcomm's NPU
 * has no working kernel for the former.
 */

import { isNpuTarget } from '../../../backends/targets/settings.js';
import { addAffine, addAffineAsConv } from '../../../ir/graph/affine.js';
import { allNumbers } from '../../../ir/graph/dims.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { isFeatureMap, iterateNodes, type Rewrite } from '../../rewrite.js';

/** Replaces each GroupNormalization whose sizes are fixed and whose parameters are constant. */
export const decomposeGroupNorm: Rewrite = {
  name: 'decompose-group-norm',
  isEnabled: isNpuTarget,
  apply(graph) {
    for (const norm of iterateNodes(graph, 'GroupNormalization')) {
      const x = norm.input;
      const [gamma, beta] = norm.inputs.slice(1).map((parameter) => parameter?.constant?.floats());
      if (!allNumbers(x.dims) || x.type !== 'float32' || !gamma || !beta) continue;
      const [batch, channels] = x.dims;
      const groupCount = norm.number('num_groups', 1);
      const groups = graph.op('Reshape', [x, graph.ints([batch, groupCount, channels / groupCount, -1])]);
      const identity = [1, 0].map((value) => graph.constant(Tensor.from('float32', Array(groupCount).fill(value))));
      const epsilon = { float: norm.number('epsilon', 1e-5) };
      const normalizedGroups = graph.op('InstanceNormalization', [groups, ...identity], { epsilon });
      const normalized = Object.assign(graph.op('Reshape', [normalizedGroups, graph.ints(x.dims)]), { dims: x.dims });

      // Before opset 21, the parameters have one value for each group.
      const toPerChannel = (values: Float32Array): Float64Array =>
        Float64Array.from(
          { length: channels },
          (_, channel) => values[Math.floor((channel * values.length) / channels)],
        );
      const affine = { scale: toPerChannel(gamma), shift: toPerChannel(beta) };
      const output = isFeatureMap(x)
        ? addAffineAsConv(graph, normalized, affine, norm.id)
        : addAffine(graph, normalized, affine, CHANNEL_AXIS);
      graph.replace(norm.output, output);
    }
  },
};
