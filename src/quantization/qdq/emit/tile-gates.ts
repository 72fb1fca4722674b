/**
 * Speeds up the int8 Mul of a squeeze-and-excite block, which multiplies a feature map by a *gate* of one factor per
 * channel.
 *
 * ONNX Runtime's integer Mul restarts its inner loop whenever the broadcast operand runs out, which in NHWC layout is
 * at every pixel. With the gate tiled to the width of the map, it restarts only once per row.
 */
import { allowsQuantizedValueRewrites } from '../../../backends/targets/settings.js';
import { observedPixelCount, sameChannels, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../ir/graph/qdq.js';
import { iterateNodes, type Rewrite } from '../../../passes/rewrite.js';
import { TILE_GATES_DEFAULTS } from './defaults.js';
import { isBetweenQdqPairs } from './float/float-nodes.js';

const NCHW_TO_NHWC = [0, 2, 3, 1];
const NHWC_TO_NCHW = [0, 3, 1, 2];

/** Returns H · W on a sample input, if a value is a 4-D output of a DequantizeLinear. */
function countDequantizedPixels(value: Value): number | undefined {
  return value.dims?.length === 4 && findDequantizeProducer(value) ? observedPixelCount(value) : undefined;
}

/** Tiles a quantized gate to the width of a quantized feature map. The width is read at run time, since it may vary. */
function tileToMapWidth(graph: Graph, gate: Value, featureMap: Value): Value {
  // ONNX Runtime keeps quantized feature maps in NHWC, so these Transposes cancel against the Transposes that the
  // runtime inserts.
  const nhwcGate = graph.op('Transpose', [gate], { perm: NCHW_TO_NHWC });
  const nhwcMap = graph.op('Transpose', [featureMap], { perm: NCHW_TO_NHWC });
  // No size equals -1, so only the width axis is tiled, and only if the gate's width is 1.
  const isTiledAxis = graph.op('Equal', [graph.op('Shape', [nhwcGate]), graph.ints([-1, -1, 1, -1])]);
  const repeats = graph.op('Where', [isTiledAxis, graph.op('Shape', [nhwcMap]), graph.ints([1])]);
  return graph.op('Transpose', [graph.op('Tile', [nhwcGate, repeats])], { perm: NHWC_TO_NCHW });
}

/**
 * The rewrite that tiles the quantized gate of each int8 Mul on a large feature map. It runs only for ONNX Runtime's
 * int8 kernels with uint8 activations, because it operates directly on quantized values.
 */
export const tileGates: Rewrite = {
  name: 'tile-gates',
  isEnabled: allowsQuantizedValueRewrites,
  apply(graph) {
    for (const mul of iterateNodes(graph, 'Mul')) {
      if (!isBetweenQdqPairs(mul)) continue;
      const gate = mul.operands.find((operand) => countDequantizedPixels(operand) === 1);
      const featureMap = mul.operands.find(
        (operand) => (countDequantizedPixels(operand) ?? 0) >= TILE_GATES_DEFAULTS.minPixels,
      );
      if (!gate?.producer || !featureMap?.producer) continue;
      if (staticChannelCount(gate) === 1 || !sameChannels(gate, featureMap)) continue;

      // Both producers are DequantizeLinear nodes, so their first inputs are the quantized tensors.
      const [, ...gateParams] = gate.producer.inputs;
      const tiledGate = tileToMapWidth(graph, gate.producer.input, featureMap.producer.input);
      mul.replaceInput(gate, graph.op('DequantizeLinear', [tiledGate, ...gateParams], {}, `${gate.name}_tiled`));
    }
  },
};
