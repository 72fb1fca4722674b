import type { Settings } from '../../../backends/targets/settings.js';
import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, asLayer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { dataInputs, SHAPE_ONLY_OPS } from '../../../ir/operators.js';
import { applyRewritesToQuantized, isRewriteEnabled, type RewriteContext } from '../../../passes/apply.js';
import { countingMatches, type Pass, runPass } from '../../../passes/pass.js';
import type { Rewrite } from '../../../passes/rewrite.js';
import type { LayerWeights, QdqPair, QdqPlan, QuantParams } from '../qdq-plan.js';
import { cleanUpGraph } from './clean-up.js';
import { resizeInNchwc } from './float/resize-in-nchwc.js';
import { splitAttentionHeads } from './float/split-attention-heads.js';
import { findNodesNeedingBarrier } from './fusion-barriers.js';
import { moveOntoQuantizedValues } from './move-onto-quantized.js';
import { isFasterAsGemm, POINTWISE_TO_GEMM, replacePointwiseConvWithGemm } from './pointwise-to-gemm.js';
import { createWeightCompressionPass, storeWeightOnlyLayer } from './store-weights.js';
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

export function emitQuantizedWeights(
  graph: Graph,
  node: Node,
  { quantized: codes, scales, bias }: LayerWeights,
  input: QuantParams,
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
function emitPair(graph: Graph, value: Value, pair: QdqPair, grid: QuantParams, integer: ReadonlySet<Node>): Node {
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
    return Object.assign(result, { dims: value.dims, sampleDims: value.sampleDims });
  };
  if (pair.replacesFloat) {
    graph.insertAfterProducer(value, roundTrip, `${name}_float`);
    // Reading the shape from the DQ would make the runtime compute a float tensor just for that.
    for (const reader of readers) if (SHAPE_ONLY_OPS.has(reader.op)) reader.replaceInput(value, quantize.output);
  } else {
    const result = roundTrip(value);
    for (const reader of readers)
      if (integer.has(reader) && dataInputs(reader).includes(value)) reader.replaceInput(value, result);
  }
  return quantize;
}

/** The passes that write a plan into this graph, in order. They share what they find, by node, before any is renamed. */
function writingPasses(
  graph: Graph,
  { placement, quantParams: grids, weights, derivedGates: rereads }: QdqPlan,
  settings: Settings,
): Pass[] {
  const { target } = settings;
  const nodesOf = (ids: Iterable<string>): Map<string, Node> => new Map([...ids].map((id) => [id, graph.node(id)]));
  const gridOf = (name: string): QuantParams => required(grids.get(name), `grid of ${name}`);
  const integer = new Set(nodesOf(placement.integerNodes).values());
  const paired = new Set([...placement.pairs.keys()].map((name) => graph.value(name)));
  const barriers = findNodesNeedingBarrier(graph.nodes(), integer, paired, target);
  const onCodes = nodesOf(placement.directIntegerNodes);
  const shared = new Set(placement.sharedWeights.flatMap(({ layers }) => layers));
  const betterAsGemms = [...nodesOf(placement.integerLayers).values()].filter(
    (node) =>
      isRewriteEnabled(POINTWISE_TO_GEMM, settings) &&
      !shared.has(node.id) &&
      isFasterAsGemm(asConv(node), target.costs),
  );
  const quantizers = new Map<string, Node>();
  const quantizerOf = (name: string): Node => required(quantizers.get(name), `pair on ${name}`);
  const neverRounded = new Set<Value | undefined>();

  const each = <T>(name: string, items: Iterable<T>, write: (item: T) => unknown): Pass => ({
    name,
    apply() {
      for (const item of countingMatches(graph, items)) write(item);
    },
  });
  return [
    each('write-weights', nodesOf([...placement.integerLayers, ...placement.weightOnlyLayers]), ([id, node]) => {
      const own = required(weights.get(id), `weights of ${id}`);
      if (placement.integerLayers.has(id)) emitQuantizedWeights(graph, node, own, gridOf(node.input.name), target);
      else storeWeightOnlyLayer(graph, node, own);
    }),
    each('write-pairs', placement.pairs, ([name, pair]) =>
      quantizers.set(name, emitPair(graph, graph.value(name), pair, gridOf(name), integer)),
    ),
    each('move-onto-codes', onCodes, ([id, node]) =>
      moveOntoQuantizedValues(graph, node, required(node.input.producer, 'DQ'), quantizerOf(id)),
    ),
    each('reread-gates', rereads, ([name, { source, low, high }]) => {
      const bounds = [low, high].map((code) => graph.scalar(code, 'uint8'));
      graph.replace(quantizerOf(name).output, graph.op('Clip', [quantizerOf(source).output, ...bounds]));
    }),
    each(POINTWISE_TO_GEMM.name, betterAsGemms, (conv) =>
      neverRounded.add(replacePointwiseConvWithGemm(graph, conv, integer, gridOf)),
    ),
    { name: 'write-barriers', apply: () => writeBarriers(graph, barriers, neverRounded) },
  ];
}

/** A Sum of one input is the cheapest node that the runtime neither removes nor looks through. Returns how many. */
function writeBarriers(
  graph: Graph,
  barriers: ReadonlyMap<Node, Value>,
  neverRounded: ReadonlySet<Value | undefined>,
): number {
  const screened = new Map<Value, Value>();
  for (const [node, x] of barriers) {
    if (neverRounded.has(x)) continue;
    const copy = screened.get(x) ?? named(graph.add('Sum', [x], {}, `${x.name}_kept_float`));
    screened.set(x, copy);
    node.replaceInput(x, copy);
  }
  return screened.size;
}

/** In order. Each gives nodes a form with a faster kernel. They come last, since they would hide those from other rules. */
export const POST_QUANTIZATION_REWRITES: readonly Rewrite[] = [resizeInNchwc, splitAttentionHeads, tileGates];

/**
 * Writes a plan into a copy of the graph. Each tensor's name stays on the value that its readers see. Only the `final`
 * model is logged, and gets the rewrites that change nothing but its speed.
 */
export async function emitQdqGraph(
  source: Graph,
  plan: QdqPlan,
  settings: Settings,
  final?: RewriteContext,
): Promise<Graph> {
  const written = source.clone();
  for (const pass of writingPasses(written, plan, settings)) await runPass(written, pass, settings, final?.job);
  const graph = final ? await applyRewritesToQuantized(written, POST_QUANTIZATION_REWRITES, final) : written;
  for (const pass of [createWeightCompressionPass(plan.weights), cleanUpGraph])
    await runPass(graph, pass, settings, final?.job);
  return graph;
}
