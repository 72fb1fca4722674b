/**
 * Rewrites the sum of two 1×1 Convs, Conv(a) + Conv(b), as one Conv on Concat(a, b).
 *
 * The pattern occurs where a ResNet stage widens, with a projection on both the main branch and the shortcut. Merging
 * saves the Add and the rounding of both Convs' outputs. In exchange, the two inputs share their quantization
 * parameters and the two weights share their scales, so both inputs must be non-negative and the weights of similar
 * magnitude.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { sameDims } from '../../../ir/graph/dims.js';
import { asConv, biasOrZeros, createLazyTensor, isPointwise, type Layer, setWeights } from '../../../ir/graph/layer.js';
import { mergeLayerTags } from '../../../ir/graph/layer-tag.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { isReluLike } from '../../../ir/operators.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { inheritNameAndPrecision, iterateInt8Nodes, type Rewrite } from '../../rewrite.js';
import { addConcat } from '../builders.js';
import { MERGE_PROJECTIONS_DEFAULTS } from '../defaults.js';

/**
 * Returns whether a tensor comes from a Relu or a Clip(0, M), directly or through a MaxPool, and so is non-negative.
 */
function comesFromRelu({ producer }: Value): boolean {
  return isReluLike(producer?.typeUnlessExcluded === 'MaxPool' ? producer.input.producer : producer);
}

/** Matches an operand of the Add that is an int8 1×1 Conv on a non-negative input, and that nothing else reads. */
function matchProjection(operand: Value, add: Node): Layer | undefined {
  const conv = asConv(operand.producer);
  if (!conv || staysFloat(conv.node) || !isPointwise(conv) || !comesFromRelu(conv.node.input)) return undefined;
  // A Concat cannot broadcast as the Add can.
  return operand.soleConsumer === add && sameDims(operand, add.output) ? conv : undefined;
}

function computeWeightNorm({ weight }: Layer): number {
  return Math.sqrt(weight.floats().reduce((total, value) => total + value * value, 0));
}

/** Returns whether merging two projections saves time and costs little accuracy. */
function isWorthMerging(first: Layer, second: Layer): boolean {
  // The new Concat's time grows with the input channels, and the removed Add's with the output channels.
  if (first.inputChannelsPerGroup + second.inputChannelsPerGroup > first.outputChannels) return false;
  const ratio = computeWeightNorm(first) / computeWeightNorm(second);
  return Math.max(ratio, 1 / ratio) <= MERGE_PROJECTIONS_DEFAULTS.maxWeightNormRatio;
}

/** Concatenates the weights of two 1×1 Convs along the input channels. */
function concatWeights(first: Layer, second: Layer): Tensor {
  const totalInputChannels = first.inputChannelsPerGroup + second.inputChannelsPerGroup;
  return createLazyTensor(first.weight.dims.with(1, totalInputChannels), () => {
    const result = new Float32Array(first.outputChannels * totalInputChannels);
    let inputChannelOffset = 0;
    for (const { weight, inputChannelsPerGroup: inputChannels, outputChannels } of [first, second]) {
      const source = weight.floats();
      for (let output = 0; output < outputChannels; output++) {
        result.set(
          source.subarray(output * inputChannels, (output + 1) * inputChannels),
          output * totalInputChannels + inputChannelOffset,
        );
      }
      inputChannelOffset += inputChannels;
    }
    return result;
  });
}

/**
 * Merges the two projections (1×1 Convs) before each Add that is planned to run in int8, if their inputs are distinct
 * and non-negative, merging saves time, and their weights are of similar magnitude.
 */
export const mergeProjections: Rewrite = {
  name: 'merge-projections',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const add of iterateInt8Nodes(graph, 'Add')) {
      const [first, second] = add.operands.map((operand) => matchProjection(operand, add));
      if (!first || !second || first.node.input === second.node.input || !isWorthMerging(first, second)) continue;
      const input = addConcat(graph, [first.node.input, second.node.input], CHANNEL_AXIS);
      const merged = graph.addNode('Conv', [input], { kernel_shape: first.weight.dims.slice(2) }, `${add.id}_merged`);
      const secondBias = biasOrZeros(second);
      const mergedBias = biasOrZeros(first).map((bias, output) => bias + secondBias[output]);
      setWeights(graph, merged, concatWeights(first, second), mergedBias);
      inheritNameAndPrecision(merged, first.node);
      merged.layer = mergeLayerTags([first.node, second.node]);
      graph.replace(add.output, merged.output);
    }
  },
};
