/**
 * Swaps a DepthToSpace with the narrow 1×1 Conv after it, as at the end of a segmentation model.
 *
 * The Conv has too few output channels for the fast int8 kernel. Before the DepthToSpace, it computes all pixels of a
 * block at once with block-diagonal weights, and so has more. The DepthToSpace then has far less data to move.
 */

import { FAST_INT8_CONV_CHANNELS } from '../../../backends/targets/channel-multiples.js';
import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { asConv, biasOrZeros, isPointwise, type Layer, setWeights } from '../../../ir/graph/layer.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { inheritNameAndPrecision, iterateInt8Nodes, type Rewrite } from '../../rewrite.js';

/** Returns block-diagonal weights that apply a 1×1 Conv to each of `copies` consecutive sets of input channels. */
function repeatOnDiagonal(
  { weight, outputChannels: outputs, inputChannelsPerGroup: inputs }: Layer,
  copies: number,
): Tensor {
  const rows = outputs * copies;
  const columns = inputs * copies;
  const source = weight.floats();
  const result = new Float32Array(rows * columns);
  for (let row = 0; row < rows; row++) {
    const sourceStart = (row % outputs) * inputs;
    const firstColumn = Math.floor(row / outputs) * inputs;
    result.set(source.subarray(sourceStart, sourceStart + inputs), row * columns + firstColumn);
  }
  return Tensor.from('float32', result, [rows, columns, 1, 1]);
}

/**
 * Moves each int8 1×1 Conv before its DepthToSpace, if the widened Conv fits in one block of the kernel's output
 * channels.
 */
export const sinkDepthToSpace: Rewrite = {
  name: 'sink-depth-to-space',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    for (const depthToSpace of iterateInt8Nodes(graph, 'DepthToSpace')) {
      const conv = asConv(depthToSpace.output.soleConsumer);
      // In DCR mode, the channels of each output pixel are consecutive in the input.
      if (!conv || staysFloat(conv.node) || !isPointwise(conv) || depthToSpace.text('mode', 'DCR') !== 'DCR') continue;
      const { node, outputChannels: outputs } = conv;
      const blocksize = depthToSpace.number('blocksize', 1);
      const pixelsPerBlock = blocksize * blocksize;
      const widenedOutputs = outputs * pixelsPerBlock;
      if (widenedOutputs > FAST_INT8_CONV_CHANNELS.outputTileSize) continue;

      const widened = graph.addNode('Conv', [depthToSpace.input], { kernel_shape: [1, 1] }, `${node.id}_blocks`);
      const bias = biasOrZeros(conv);
      const widenedBias = Array.from({ length: widenedOutputs }, (_, channel) => bias[channel % outputs]);
      setWeights(graph, widened, repeatOnDiagonal(conv, pixelsPerBlock), widenedBias);
      graph.replace(node.output, graph.op('DepthToSpace', [inheritNameAndPrecision(widened, node)], { blocksize }));
    }
  },
};
