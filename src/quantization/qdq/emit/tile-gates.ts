import { usesLoweringsWithUint8 } from '../../../backends/targets/settings.js';
import { sameChannels, samplePixelCount, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../ir/graph/qdq.js';
import { liveNodes, type Rewrite } from '../../../passes/rewrite.js';
import { isBetweenQdqPairs } from './float/float-nodes.js';

/** On a smaller map the added nodes cost more than they save. */
const LEAST_PIXELS = 2 ** 11;

function pixelsOf(value: Value): number | undefined {
  return value.dims?.length === 4 && findDequantizeProducer(value) ? samplePixelCount(value) : undefined;
}

/** The count is computed as broadcasting would, since the sizes that were seen may not hold for other samples. */
function tiledAlongRows(graph: Graph, gate: Value, map: Value): Value {
  // The runtime keeps integer maps channels-last, so these Transposes cancel against its own.
  const [small, large] = [gate, map].map((codes) => graph.op('Transpose', [codes], { perm: [0, 2, 3, 1] }));
  const broadcasts = graph.op('Equal', [graph.op('Shape', [small]), graph.ints([-1, -1, 1, -1])]);
  const repeats = graph.op('Where', [broadcasts, graph.op('Shape', [large]), graph.ints([1])]);
  return graph.op('Transpose', [graph.op('Tile', [small, repeats])], { perm: [0, 3, 1, 2] });
}

/**
 * Repeats a squeeze-and-excite gate's codes along a row. The integer Mul starts anew each time that its smaller
 * operand runs out, and that is then once a row instead of once a pixel.
 */
export const tileGates: Rewrite = {
  name: 'tile-gates',
  isEnabled: usesLoweringsWithUint8,
  apply(graph) {
    for (const mul of liveNodes(graph, 'Mul')) {
      if (!isBetweenQdqPairs(mul)) continue;
      const gate = mul.operands.find((value) => pixelsOf(value) === 1);
      const map = mul.operands.find((value) => (pixelsOf(value) ?? 0) >= LEAST_PIXELS);
      if (!gate?.producer || !map?.producer || staticChannelCount(gate) === 1 || !sameChannels(gate, map)) continue;
      const [, ...grid] = gate.producer.inputs;
      const tiled = tiledAlongRows(graph, gate.producer.input, map.producer.input);
      mul.replaceInput(gate, graph.op('DequantizeLinear', [tiled, ...grid], {}, `${gate.name}_tiled`));
    }
  },
};
