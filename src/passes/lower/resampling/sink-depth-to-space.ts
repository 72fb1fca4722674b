/**
 * Swaps a DepthToSpace with the narrow 1×1 Conv after it, as at the end of a segmentation model.
 *
 * The Conv has too few output channels for the fast int8 kernel. Moved before the DepthToSpace, the Conv uses
 * block-diagonal weights to compute all blocksize² pixels of an output block at once, and so has blocksize² times as
 * many output channels. The DepthToSpace then has far less data to move.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { asConv, biasOrZeros, isPointwise, type Layer, setWeights } from '../../../ir/graph/layer.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { inheritNameAndPrecision, iterateInt8Nodes, type Rewrite } from '../../rewrite.js';

/** Returns block-diagonal weights that apply a 1×1 Conv to each of `copyCount` consecutive sets of input channels. */
function repeatOnDiagonal(
  { weight, outputChannels, inputChannelsPerGroup: inputChannels }: Layer,
  copyCount: number,
): Tensor {
  const rowCount = outputChannels * copyCount;
  const columnCount = inputChannels * copyCount;
  const source = weight.floats();
  const result = new Float32Array(rowCount * columnCount);
  for (let row = 0; row < rowCount; row++) {
    const sourceStart = (row % outputChannels) * inputChannels;
    const firstColumn = Math.floor(row / outputChannels) * inputChannels;
    result.set(source.subarray(sourceStart, sourceStart + inputChannels), row * columnCount + firstColumn);
  }
  return Tensor.from('float32', result, [rowCount, columnCount, 1, 1]);
}

/**
 * Moves each int8 1×1 Conv before its DepthToSpace, if the Conv then has no more output channels than the int8 kernel
 * computes at once.
 */
export const sinkDepthToSpace: Rewrite = {
  name: 'sink-depth-to-space',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const depthToSpace of iterateInt8Nodes(graph, 'DepthToSpace')) {
      const conv = asConv(depthToSpace.output.soleConsumer);
      // In DCR mode, the channels of each output pixel are consecutive in the input.
      if (!conv || staysFloat(conv.node) || !isPointwise(conv) || depthToSpace.text('mode', 'DCR') !== 'DCR') continue;
      const { node, outputChannels } = conv;
      const blocksize = depthToSpace.number('blocksize', 1);
      const pixelsPerBlock = blocksize * blocksize;
      const widenedOutputChannels = outputChannels * pixelsPerBlock;
      if (widenedOutputChannels > FAST_INT8_CONV_CHANNELS.outputTileSize) continue;

      const widened = graph.addNode('Conv', [depthToSpace.input], { kernel_shape: [1, 1] }, `${node.id}_blocks`);
      const bias = biasOrZeros(conv);
      const widenedBias = Array.from({ length: widenedOutputChannels }, (_, channel) => bias[channel % outputChannels]);
      setWeights(graph, widened, repeatOnDiagonal(conv, pixelsPerBlock), widenedBias);
      graph.replace(node.output, graph.op('DepthToSpace', [inheritNameAndPrecision(widened, node)], { blocksize }));
    }
  },
};
