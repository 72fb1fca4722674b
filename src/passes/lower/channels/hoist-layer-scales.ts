/**
 * Moves a per-channel scale from after a Gemm's Reshape and Transpose to directly after the Gemm, where `fold-affines-back`
 * folds it into the weights. ConvNeXt's LayerScale is such a scale: its block is channels-last, and its residual channels-first.
 */

import { addAffine, asAffine, soleNonConstantInput } from '../../../ir/graph/affine.js';
import { staticAxisSize } from '../../../ir/graph/dims.js';
import { asLayer } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** Returns the output of the Gemm whose columns are this tensor's channels, if nothing else reads the tensors in between. */
function findGemmOutput(channelsFirst: Value): Value | undefined {
  const transpose = channelsFirst.producer;
  const permutation = transpose?.typeUnlessExcluded === 'Transpose' ? transpose.ints('perm') : undefined;
  const reshape = transpose?.inputs[0]?.producer;
  if (!permutation || permutation[CHANNEL_AXIS] !== permutation.length - 1 || reshape?.typeUnlessExcluded !== 'Reshape')
    return undefined;
  const { input: matrix, output: channelsLast } = reshape;
  const gemm = matrix.producer?.type === 'Gemm' ? asLayer(matrix.producer) : undefined;
  const hasNoOtherReader = [matrix, channelsLast, channelsFirst].every(({ soleConsumer }) => soleConsumer);
  return gemm && hasNoOtherReader && staticAxisSize(channelsLast, -1) === gemm.outputChannels ? matrix : undefined;
}

/** Moves each such scale or shift. */
export const hoistLayerScales: Rewrite = {
  name: 'hoist-layer-scales',
  apply(graph) {
    for (const node of iterateNodes(graph)) {
      const affine = asAffine(node, CHANNEL_AXIS);
      const input = affine && soleNonConstantInput(node);
      const gemmOutput = input && findGemmOutput(input);
      if (!affine || !input || !gemmOutput) continue;
      graph.insertAfterProducer(
        gemmOutput,
        (value) => addAffine(graph, value, affine, CHANNEL_AXIS),
        `${gemmOutput.name}_unscaled`,
      );
      graph.replace(node.output, input);
    }
  },
};
