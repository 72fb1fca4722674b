import { staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { nearestUpsampleFactors, padsWithZero } from '../../../ir/operators.js';

/** Writes a mover directly on the integers, or returns nothing to leave it between its DQ and Q. */
type Writer = (graph: Graph, node: Node, codes: Value, zeroPoint: Value | undefined) => Value | undefined;

/** The runtime keeps integer maps channels-last, so the two Transposes cancel against its own. */
function channelsLast(graph: Graph, codes: Value, side: number[], depth: number, arrange: (x: Value) => Value): Value {
  const x = graph.op('Transpose', [codes], { perm: [0, 2, 3, 1] });
  const sizes = graph.op('Mul', [graph.op('Shape', [x]), graph.ints([1, ...side, 0])]);
  const shape = graph.op('Add', [sizes, graph.ints([0, 0, 0, depth])]);
  const reshaped = graph.op('Reshape', [arrange(x), shape]);
  return graph.op('Transpose', [reshaped], { perm: [0, 3, 1, 2] });
}

const pad: Writer = (graph, node, codes, zeroPoint) => {
  const inputs = [codes, node.inputs[1], padsWithZero(node) ? zeroPoint : undefined, ...node.inputs.slice(3)];
  return graph.op('Pad', inputs, Object.fromEntries(node.attributes), `${node.id}_codes`);
};

/** The runtime's Resize copies channels-last integers one by one. A Tile copies whole pixels and rows. */
const resize: Writer = (graph, node, codes) => {
  const factors = nearestUpsampleFactors(node);
  const channels = staticChannelCount(node.input);
  if (!factors || !channels) return undefined;
  return channelsLast(graph, codes, factors, channels, (x) => graph.op('Tile', [x, graph.ints([1, 1, ...factors])]));
};

/** The runtime's DepthToSpace wants channels first, and moves them one by one. */
const depthToSpace: Writer = (graph, node, codes) => {
  const side = node.number('blocksize', 1);
  const channels = staticChannelCount(node.output);
  if (!channels || node.text('mode', 'DCR') !== 'DCR') return undefined;
  return channelsLast(graph, codes, [side, side], channels, (x) =>
    graph.op('Transpose', [graph.op('Reshape', [x, graph.ints([0, 0, 0, side, side * channels])])], {
      perm: [0, 1, 3, 2, 4],
    }),
  );
};

const relu: Writer = (graph, node, codes, zeroPoint) => graph.op('Clip', [codes, zeroPoint], {}, `${node.id}_codes`);

/** For a node whose inputs and result all share one grid. */
const copy: Writer = (graph, node) => {
  const inputs = node.inputs.map((x) => (x?.producer?.op === 'DequantizeLinear' ? x.producer.input : x));
  return graph.op(node.type, inputs, Object.fromEntries(node.attributes), `${node.id}_codes`);
};

const WRITERS: Record<string, Writer> = {
  Slice: copy,
  Concat: copy,
  Relu: relu,
  Clip: (graph, node, codes, zeroPoint) => graph.op('Clip', [codes, undefined, zeroPoint], {}, `${node.id}_codes`),
  Pad: pad,
  Resize: resize,
  DepthToSpace: depthToSpace,
};

/** Takes DQ → node → Q to the same step on the codes. */
export function moveOntoQuantizedValues(graph: Graph, node: Node, dequantize: Node, quantize: Node): void {
  const result = WRITERS[node.op](graph, node, dequantize.input, dequantize.inputs[2]);
  if (result) graph.replace(quantize.output, result);
}
