import type { Graph } from '../graph/graph.js';
import { asConv, biasOf, isPointwise, setWeights } from '../graph/layer.js';
import { Tensor } from '../graph/tensor.js';
import { CHANNEL_MULTIPLES } from '../targets/targets.js';
import { inherit, liveNodes } from './rewrite.js';

/**
 * A 1×1 Conv with too few outputs for the fast kernel moves ahead of the DepthToSpace before it, and does all the
 * pixels of a block at once. The DepthToSpace then has far less to move.
 */
export function sinkDepthToSpace(graph: Graph): void {
  for (const shuffle of liveNodes(graph, 'DepthToSpace')) {
    const [conv, side, x] = [asConv(shuffle.output.soleConsumer), shuffle.number('blocksize', 1), shuffle.input];
    if (
      !conv ||
      !isPointwise(conv) ||
      shuffle.text('mode', 'DCR') !== 'DCR' ||
      conv.outputs * side * side > CHANNEL_MULTIPLES.leastOutput
    )
      continue;
    const { node, outputs, groupInputs: inputs } = conv;
    const [rows, columns, source, bias] = [
      outputs * side * side,
      inputs * side * side,
      conv.weight.floats(),
      biasOf(conv),
    ];
    const weights = new Float32Array(rows * columns);
    for (let row = 0; row < rows; row++) {
      const from = (row % outputs) * inputs;
      weights.set(source.subarray(from, from + inputs), row * columns + Math.floor(row / outputs) * inputs);
    }
    const blocks = graph.add('Conv', [x], { kernel_shape: [1, 1] }, `${node.id}_blocks`);
    blocks.output.shape = x.shape?.with(1, rows);
    setWeights(
      graph,
      blocks,
      Tensor.from('float32', weights, [rows, columns, 1, 1]),
      Array.from({ length: rows }, (_, row) => bias[row % outputs]),
    );
    graph.replace(node.output, graph.op('DepthToSpace', [inherit(blocks, node)], { blocksize: side }));
  }
}
