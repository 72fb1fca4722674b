/**
 * A rewrite that prepares for cross-layer equalization.
 *
 * Equalization normally folds a tensor's per-channel scales into the weights of the layer that produces it. Where a
 * float tensor is quantized and has no such producer, this inserts a Mul by ones. Equalization later writes the scales
 * into that Mul, or removes it again.
 */

import { allowsInt8KernelRewrites } from '../../backends/targets/settings.js';
import { addPerChannelConstant } from '../../ir/graph/affine.js';
import { staticChannelCount } from '../../ir/graph/dims.js';
import type { Value } from '../../ir/graph/node.js';
import { copyScaling, isWorthScaling } from '../../ir/graph/precision.js';
import {
  consumersExceptShapeOps,
  findValuesAfterAnyLayer,
  inputsExceptParameters,
  REARRANGING_OPS,
} from '../../ir/operators.js';
import { iterateAndLogEditCount } from '../../passes/pass.js';
import type { Rewrite } from '../../passes/rewrite.js';
import { placeQdqPairs } from '../qdq/fusion-aware-placement.js';
import { traceChannels } from './trace-channels.js';

/**
 * Inserts a per-channel Mul by ones between a float tensor and its integer readers, if the tensor cannot be equalized
 * otherwise.
 */
export const insertEqualizationScales: Rewrite = {
  name: 'insert-equalization-scales',
  isEnabled: (settings) => settings.effort !== 'fast' && allowsInt8KernelRewrites(settings),
  apply(graph, settings) {
    const placement = placeQdqPairs(graph, settings);
    const { integerNodes } = placement;
    // Assume that float nodes may be added after any tensor, to undo its equalization scales.
    const allowsInverseTransform = (): boolean => true;
    const channelMap = traceChannels(graph, placement, allowsInverseTransform);
    const valuesAfterLayers = findValuesAfterAnyLayer(graph.nodes());
    const isComputedInFloat = (value: Value): boolean => {
      const { producer } = value;
      if (!producer || !integerNodes.has(producer.id)) return true;
      return REARRANGING_OPS.has(producer.type) && isComputedInFloat(producer.input);
    };
    for (const value of iterateAndLogEditCount(graph, graph.values())) {
      const integerReaders = consumersExceptShapeOps(value).filter(
        (node) =>
          integerNodes.has(node.id) && !REARRANGING_OPS.has(node.type) && inputsExceptParameters(node).includes(value),
      );
      const channels = staticChannelCount(value) ?? 0;
      // `isLikelyUneven` guesses whether the channels differ in range, and counts only where the sensitivity analysis
      // has not decided whether to scale the tensor. It is false for an input image, whose channels seldom differ, and
      // on which a Mul is slow.
      const isLikelyUneven = valuesAfterLayers.has(value) || integerReaders.some(({ type }) => type === 'Gemm');
      const shouldScale = isWorthScaling(value, isLikelyUneven);
      if (!integerReaders.length || channels < 2 || !shouldScale || !isComputedInFloat(value)) continue;
      // A class is a set of channels that share one scale. A frozen class must keep the scale 1.
      const classes = channelMap.tensors.get(value.name)?.classes;
      const isAlreadyScalable = classes?.some((id) => !channelMap.frozenClasses.has(id));
      if (isAlreadyScalable) continue;
      const ones = addPerChannelConstant(graph, new Float32Array(channels).fill(1), value, 1);
      const scaled = graph.op('Mul', [value, ones], {}, `${value.name}_scaled`);
      // The new tensor inherits the sensitivity analysis's decision.
      copyScaling(scaled, value);
      for (const reader of integerReaders) reader.replaceInput(value, scaled);
    }
  },
};
