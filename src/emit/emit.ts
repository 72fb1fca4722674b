import type { Graph } from '../graph/graph.js';
import { asConv, asLayer } from '../graph/layer.js';
import type { Node, Value } from '../graph/node.js';
import { Tensor } from '../graph/tensor.js';
import type { GridOptions } from '../plan/grids.js';
import type { Grid, LayerWeights, Pair, Plan } from '../plan/plan.js';
import { required } from '../support/errors.js';
import { dataInputs, SHAPE_READERS } from '../targets/operators.js';
import { lowers, lowersOnUint8 } from '../targets/settings.js';
import type { Target } from '../targets/targets.js';
import { needingBarrier } from './barriers.js';
import { exitByGemm, isFasterAsGemm } from './exit-by-gemm.js';
import { speedUpFloats } from './float/speed-up.js';
import { moveOntoCodes } from './on-codes.js';
import { storeFloatLayer, storeOtherWeights } from './store-weights.js';
import { tidy } from './tidy.js';
import { tileGates } from './tile-gates.js';

function named(node: Node): Value {
  node.name = node.id;
  return node.output;
}

/** The zero point is always written: the runtime's optimizer guesses badly at a missing one. */
function dequantized(graph: Graph, name: string, codes: Tensor, scales: Float32Array, perChannel: boolean): Value {
  const dims = perChannel ? [scales.length] : [];
  const zeros = Tensor.from(required(codes.type, 'type'), new Float32Array(scales.length), dims);
  const inputs = [
    graph.constant(codes, `${name}_quantized`),
    graph.constant(Tensor.from('float32', scales, dims), `${name}_scale`),
    graph.constant(zeros, `${name}_zero_point`),
  ];
  return named(graph.add('DequantizeLinear', inputs, perChannel ? { axis: 0 } : {}, `${name}_dequantized`));
}

function emitWeights(
  graph: Graph,
  node: Node,
  { codes, scales, bias }: LayerWeights,
  input: Grid,
  target: Target,
): void {
  const dims = required(node.inputs[1]?.constant, 'weight').dims;
  const perChannel = scales.length > 1;
  const isLayer = asLayer(node) !== undefined;
  node.setInput(
    1,
    dequantized(graph, `${node.id}_w`, Tensor.of({ type: 'int8', dims, data: codes }), scales, perChannel),
  );
  if (!bias) {
    if (isLayer) node.dropInputsFrom(2);
    return;
  }
  if (target.bias === 'float32') {
    node.setInput(2, graph.constant(Tensor.from('float32', bias), `${node.id}_b`));
    return;
  }
  const biasScales = scales.map((scale) => scale * input.scale);
  const biasCodes = bias.map((value, o) => Math.round(value / biasScales[perChannel ? o : 0]));
  node.setInput(2, dequantized(graph, `${node.id}_b`, Tensor.from('int32', biasCodes), biasScales, perChannel));
}

/** Returns the Q node. */
function emitPair(graph: Graph, value: Value, pair: Pair, grid: Grid, integer: ReadonlySet<Node>): Node {
  const { name } = value;
  const parameters = [
    graph.constant(Tensor.from('float32', [grid.scale], []), `${name}_scale`),
    graph.constant(Tensor.from(grid.type, [grid.zeroPoint], []), `${name}_zero_point`),
  ];
  const readers = [...value.consumers];
  const quantize = graph.add('QuantizeLinear', [undefined, ...parameters], {}, `${name}_quantized`);
  const roundTrip = (float: Value): Value => {
    quantize.setInput(0, float);
    const result = named(graph.add('DequantizeLinear', [named(quantize), ...parameters], {}, `${name}_dequantized`));
    return Object.assign(result, { dims: value.dims, seen: value.seen });
  };
  if (pair.replacesFloat) {
    graph.interpose(value, roundTrip, `${name}_float`);
    // Reading the shape from the DQ would make the runtime compute a float tensor just for that.
    for (const reader of readers) if (SHAPE_READERS.has(reader.op)) reader.replaceInput(value, quantize.output);
  } else {
    const result = roundTrip(value);
    for (const reader of readers)
      if (integer.has(reader) && dataInputs(reader).includes(value)) reader.replaceInput(value, result);
  }
  return quantize;
}

/** Writes a plan into a copy of the graph. Each tensor's name stays on the value that its readers see. */
export function emit(source: Graph, { placement, grids, weights, rereads }: Plan, settings: GridOptions): Graph {
  const { target } = settings;
  const graph = source.clone();
  const nodeOf = (id: string): Node => required(graph.value(id).producer, `node ${id}`);
  const gridOf = (name: string): Grid => required(grids.get(name), `grid of ${name}`);
  const integer = new Set([...placement.integer].map(nodeOf));
  const paired = new Set([...placement.pairs.keys()].map((name) => graph.value(name)));
  const barriers = needingBarrier(graph.nodes(), integer, paired, target);
  const onCodes = [...placement.onCodes].map((id) => ({ id, node: nodeOf(id) }));
  const floats = graph.nodes().filter((node) => !integer.has(node));
  const shared = new Set(placement.shared.flatMap(({ layers }) => layers));
  const betterAsGemms = [...placement.layers]
    .map(nodeOf)
    .filter((node) => lowersOnUint8(settings) && !shared.has(node.id) && isFasterAsGemm(asConv(node), target.costs));

  for (const id of [...placement.layers, ...placement.floatLayers]) {
    const node = nodeOf(id);
    const layerWeights = required(weights.get(id), `weights of ${id}`);
    if (placement.layers.has(id)) emitWeights(graph, node, layerWeights, gridOf(node.input.name), target);
    else storeFloatLayer(graph, node, layerWeights);
  }
  const quantizers = new Map<string, Node>();
  for (const [name, pair] of placement.pairs)
    quantizers.set(name, emitPair(graph, graph.value(name), pair, gridOf(name), integer));
  const quantizerOf = (name: string): Node => required(quantizers.get(name), `pair on ${name}`);
  for (const { node, id } of onCodes) moveOntoCodes(graph, node, required(node.input.producer, 'DQ'), quantizerOf(id));
  for (const [name, { source: x, low, high }] of rereads) {
    const bounds = [low, high].map((code) => graph.scalar(code, 'uint8'));
    graph.replace(quantizerOf(name).output, graph.op('Clip', [quantizerOf(x).output, ...bounds]));
  }
  const neverRounded = new Set(betterAsGemms.map((conv) => exitByGemm(graph, conv, integer, gridOf)));
  // A Sum of one input is the cheapest node that the runtime neither removes nor looks through.
  const screened = new Map<Value, Value>();
  for (const [node, x] of barriers) {
    if (neverRounded.has(x)) continue;
    const copy = screened.get(x) ?? named(graph.add('Sum', [x], {}, `${x.name}_kept_float`));
    screened.set(x, copy);
    node.replaceInput(x, copy);
  }
  if (lowers(settings)) speedUpFloats(graph, floats);
  if (lowersOnUint8(settings)) tileGates(graph, integer);

  storeOtherWeights(graph, weights);
  tidy(graph);
  return graph;
}
