import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import { usesLowerings } from '../../../backends/targets/settings.js';
import { asConv, biasOrZeros, isPointwise, setWeights } from '../../../ir/graph/layer.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { inheritNameAndPrecision, liveInt8Nodes, type Rewrite } from '../../rewrite.js';

/**
 * A 1×1 Conv with too few outputs for the fast kernel moves ahead of the DepthToSpace before it, and does all the
 * pixels of a block at once. The DepthToSpace then has far less to move.
 */
export const sinkDepthToSpace: Rewrite = {
  name: 'sink-depth-to-space',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const shuffle of liveInt8Nodes(graph, 'DepthToSpace')) {
      const conv = asConv(shuffle.output.soleConsumer);
      const side = shuffle.number('blocksize', 1);
      if (!conv || staysFloat(conv.node) || !isPointwise(conv) || shuffle.text('mode', 'DCR') !== 'DCR') continue;
      const { node, outputs, groupInputs: inputs } = conv;
      const rows = outputs * side * side;
      if (rows > CHANNEL_MULTIPLES.outputBlock) continue;
      const columns = inputs * side * side;
      const source = conv.weight.floats();
      const bias = biasOrZeros(conv);
      const weights = new Float32Array(rows * columns);
      for (let row = 0; row < rows; row++) {
        const from = (row % outputs) * inputs;
        weights.set(source.subarray(from, from + inputs), row * columns + Math.floor(row / outputs) * inputs);
      }
      const blocks = graph.add('Conv', [shuffle.input], { kernel_shape: [1, 1] }, `${node.id}_blocks`);
      const biases = Array.from({ length: rows }, (_, row) => bias[row % outputs]);
      setWeights(graph, blocks, Tensor.from('float32', weights, [rows, columns, 1, 1]), biases);
      graph.replace(
        node.output,
        graph.op('DepthToSpace', [inheritNameAndPrecision(blocks, node)], { blocksize: side }),
      );
    }
  },
};
