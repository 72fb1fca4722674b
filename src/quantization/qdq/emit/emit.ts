/**
 * Writes a `QdqPlan` into a float graph: int8 weights behind DequantizeLinear (DQ) nodes, and QuantizeLinear (Q) and DQ
 * pairs on the activations. The runtime fuses each DQ → operator → Q pattern into an integer kernel when it loads the
 * model.
 */

import type { Settings } from '../../../backends/targets/settings.js';
import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, asLayer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { inputsExceptParameters, SHAPE_READING_OPS } from '../../../ir/operators.js';
import { applyRewritesToQuantized, isRewriteEnabled, type RewriteContext } from '../../../passes/apply.js';
import { skipPadding, zeroPaddedOutputs } from '../../../passes/lower/padding/skip-padding.js';
import { fuseEncoderAttention } from '../../../passes/lower/transformers/fuse-encoder-attention.js';
import { iterateAndLogEditCount, type Pass, runPass } from '../../../passes/pass.js';
import type { Rewrite } from '../../../passes/rewrite.js';
import type { LayerWeights, QdqPair, QdqPlan, QuantParams } from '../qdq-plan.js';
import { cleanUpGraph } from './clean-up.js';
import { resizeInNchwc } from './float/resize-in-nchwc.js';
import { splitAttentionHeads } from './float/split-attention-heads.js';
import { findNodesNeedingBarrier } from './fusion-barriers.js';
import { moveOntoQuantizedValues } from './move-onto-quantized.js';
import { isFasterAsGemm, POINTWISE_TO_GEMM, replacePointwiseConvWithGemm } from './pointwise-to-gemm.js';
import { separateLookups } from './separate-lookups.js';
import { addDequantizedConstant, createCompressRemainingConstantsPass, storeWeightOnlyLayer } from './store-weights.js';
import { tileGates } from './tile-gates.js';
import { writeTrainedQuantizer } from './write-trained-quantizers.js';

/** Names a new node after its output, and returns that output. A node's `id` is the name of its first output. */
function nameAfterOutput(node: Node): Value {
  node.name = node.id;
  return node.output;
}

/**
 * Replaces a layer's weight with int8 values behind a DQ. Its bias becomes int32 behind a DQ, or float32 if the target
 * expects that.
 *
 * @param inputParams The parameters of the layer's input. An int32 bias has the input's scale times the weight's.
 */
export function emitQuantizedWeights(
  graph: Graph,
  node: Node,
  { quantized, scales, bias }: LayerWeights,
  inputParams: QuantParams,
  target: Target,
): void {
  const { dims } = required(node.inputs[1]?.constant, 'weight');
  const perChannel = scales.length > 1;
  // A plan holds the biases of Convs and Gemms only. Another node, such as a ConvTranspose, keeps its existing bias.
  const planCoversBias = asLayer(node) !== undefined;
  const weight = Tensor.of({ type: 'int8', dims, data: quantized });
  node.setInput(1, addDequantizedConstant(graph, `${node.id}_w`, weight, scales, perChannel));

  if (!bias) {
    if (planCoversBias) node.dropInputsFrom(2);
    return;
  }
  if (target.biasType === 'float32') {
    node.setInput(2, graph.constant(Tensor.from('float32', bias), `${node.id}_b`));
    return;
  }
  const biasScales = scales.map((scale) => scale * inputParams.scale);
  const quantizedBias = bias.map((value, channel) => Math.round(value / biasScales[perChannel ? channel : 0]));
  const biasTensor = Tensor.from('int32', quantizedBias);
  node.setInput(2, addDequantizedConstant(graph, `${node.id}_b`, biasTensor, biasScales, perChannel));
}

/** Inserts a Q/DQ pair on a tensor, and returns the Q node. */
function emitPair(
  graph: Graph,
  tensor: Value,
  pair: QdqPair,
  params: QuantParams,
  integerNodes: ReadonlySet<Node>,
): Node {
  const { name } = tensor;
  const scale = graph.constant(Tensor.from('float32', [params.scale], []), `${name}_scale`);
  const zeroPoint = graph.constant(Tensor.from(params.type, [params.zeroPoint], []), `${name}_zero_point`);
  const consumers = [...tensor.consumers];
  const quantize = graph.addNode('QuantizeLinear', [undefined, scale, zeroPoint], {}, `${name}_quantized`);
  const connectPair = (floatInput: Value): Value => {
    quantize.setInput(0, floatInput);
    const quantized = nameAfterOutput(quantize);
    const dequantize = graph.addNode('DequantizeLinear', [quantized, scale, zeroPoint], {}, `${name}_dequantized`);
    // `dims` is the shape that is valid for any model input, and `observedDims` is the shape on one real sample.
    return Object.assign(nameAfterOutput(dequantize), { dims: tensor.dims, observedDims: tensor.observedDims });
  };

  if (pair.replacesFloat) {
    // An integer kernel produces the tensor, so every consumer reads the DQ.
    graph.insertAfterProducer(tensor, connectPair, `${name}_float`);
    // Reading the shape from the DQ would make the runtime compute a float tensor just for that.
    for (const consumer of consumers) {
      if (SHAPE_READING_OPS.has(consumer.typeUnlessExcluded)) consumer.replaceInput(tensor, quantize.output);
    }
  } else {
    // The float tensor still exists, so only the integer consumers read the DQ. A trained quantizer does its own rounding.
    const dequantized = connectPair(tensor);
    for (const consumer of consumers) {
      const readsQuantized =
        integerNodes.has(consumer) && !consumer.trainedQuantizer && inputsExceptParameters(consumer).includes(tensor);
      if (readsQuantized) consumer.replaceInput(tensor, dequantized);
    }
  }
  return quantize;
}

/**
 * Inserts a fusion barrier before each node that needs one, and returns how many were inserted. A barrier keeps ONNX
 * Runtime from quantizing a float node that lies between a DQ and a Q. It is a Sum of one input, which is the cheapest
 * node that ONNX Runtime neither removes nor fuses across.
 *
 * @param barrierInputs Each node that needs a barrier, and the input that it needs it on.
 * @param tensorsWithPairRemoved Tensors whose pair an earlier pass removed, and which therefore need no barrier.
 */
function writeBarriers(
  graph: Graph,
  barrierInputs: ReadonlyMap<Node, Value>,
  tensorsWithPairRemoved: ReadonlySet<Value>,
): number {
  const barrierOutputs = new Map<Value, Value>();
  for (const [node, input] of barrierInputs) {
    if (tensorsWithPairRemoved.has(input)) continue;
    const barrierOutput =
      barrierOutputs.get(input) ?? nameAfterOutput(graph.addNode('Sum', [input], {}, `${input.name}_kept_float`));
    barrierOutputs.set(input, barrierOutput);
    node.replaceInput(input, barrierOutput);
  }
  return barrierOutputs.size;
}

/** Returns a pass that calls `write` on each item. */
function createPassOver<T>(name: string, items: Iterable<T>, write: (item: T) => void): Pass {
  return {
    name,
    apply(graph) {
      for (const item of iterateAndLogEditCount(graph, items)) write(item);
    },
  };
}

/** Returns the passes that write a plan into `graph`, in the order in which they must run. */
function createWritingPasses(graph: Graph, plan: QdqPlan, settings: Settings): Pass[] {
  const { placement } = plan;
  const { target } = settings;
  const getParams = (name: string): QuantParams =>
    required(plan.quantParams.get(name), `quantization parameters of ${name}`);

  // Inserting a pair changes its producer's id, so all nodes are looked up before the first pass runs.
  const findNodes = (ids: Iterable<string>): Map<string, Node> => new Map([...ids].map((id) => [id, graph.node(id)]));
  // `integerNodes` are all the nodes that run in int8, and `integerLayers` are the weighted layers among them.
  // `directIntegerNodes` work on the quantized values themselves, with no DQ before and no Q after.
  // `weightOnlyLayers` run in float, on weights that are stored as int8.
  const integerNodes = new Set(findNodes(placement.integerNodes).values());
  const directIntegerNodes = findNodes(placement.directIntegerNodes);
  const trainedQuantizers = findNodes(graph.nodes().flatMap((node) => (node.trainedQuantizer ? node.id : [])));
  const layersWithInt8Weights = findNodes([...placement.integerLayers, ...placement.weightOnlyLayers]);
  const pairedTensors = new Set([...placement.pairs.keys()].map((name) => graph.value(name)));
  const barrierInputs = findNodesNeedingBarrier(graph.nodes(), integerNodes, pairedTensors, target);
  const layersSharingWeights = new Set(placement.sharedWeights.flatMap(({ layerIds }) => layerIds));
  const convsFasterAsGemm = [...findNodes(placement.integerLayers).values()].filter(
    (node) =>
      isRewriteEnabled(POINTWISE_TO_GEMM, settings) &&
      !layersSharingWeights.has(node.id) &&
      isFasterAsGemm(asConv(node), target.costs),
  );

  // Earlier passes fill these in for later ones.
  const quantizeNodes = new Map<string, Node>();
  const getQuantizeNode = (name: string): Node => required(quantizeNodes.get(name), `pair on ${name}`);
  const tensorsWithPairRemoved = new Set<Value>();

  return [
    createPassOver('write-weights', layersWithInt8Weights, ([id, node]) => {
      const weights = required(plan.weights.get(id), `weights of ${id}`);
      if (placement.integerLayers.has(id))
        emitQuantizedWeights(graph, node, weights, getParams(node.input.name), target);
      else storeWeightOnlyLayer(graph, node, weights, target);
    }),
    createPassOver('write-pairs', placement.pairs, ([name, pair]) => {
      quantizeNodes.set(name, emitPair(graph, graph.value(name), pair, getParams(name), integerNodes));
    }),
    createPassOver('write-trained-quantizers', trainedQuantizers, ([id, clip]) => {
      writeTrainedQuantizer(graph, clip, getParams(id), target);
    }),
    // DQ → operator → Q becomes the operator on the quantized values, for operators that only move or clip values.
    createPassOver('move-onto-quantized', directIntegerNodes, ([id, node]) => {
      moveOntoQuantizedValues(graph, node, required(node.input.producer, 'DQ'), getQuantizeNode(id));
    }),
    // In a HardSwish, x · gate(x), the gate becomes a Clip of x's quantized values. See `gates-from-quantized.ts`.
    createPassOver('derive-gates', plan.derivedGates, ([name, { source, low, high }]) => {
      const bounds = [low, high].map((bound) => graph.scalar(bound, 'uint8'));
      graph.replace(getQuantizeNode(name).output, graph.op('Clip', [getQuantizeNode(source).output, ...bounds]));
    }),
    createPassOver(POINTWISE_TO_GEMM.name, convsFasterAsGemm, (conv) => {
      const floatOutput = replacePointwiseConvWithGemm(graph, conv, integerNodes, getParams);
      if (floatOutput) tensorsWithPairRemoved.add(floatOutput);
    }),
    { name: 'write-barriers', apply: () => writeBarriers(graph, barrierInputs, tensorsWithPairRemoved) },
  ];
}

/**
 * The rewrites that run on the finished Q/DQ graph, in order. Each replaces nodes with faster equivalents. They run
 * last, because other rewrites would no longer recognize those nodes.
 */
export const POST_QUANTIZATION_REWRITES: readonly Rewrite[] = [
  resizeInNchwc, // Makes the runtime run a float Resize in its blocked-channel layout
  splitAttentionHeads, // Computes a large attention one head at a time
  fuseEncoderAttention,
  skipPadding, // Runs an encoder's dense layers on the real tokens only
  tileGates, // Tiles squeeze-and-excite scales along a row, which speeds up the int8 Mul
];

/**
 * Returns a copy of a float graph with the plan written into it. Where a Q/DQ pair replaces a float tensor, the DQ's
 * output takes that tensor's name. Otherwise the float tensor keeps it.
 *
 * @param finalContext Passed for the model that is saved, and omitted for models that are only built to measure their
 *   accuracy. Only the saved model is logged, and gets the rewrites that change nothing but its speed.
 */
export async function emitQdqGraph(
  source: Graph,
  plan: QdqPlan,
  settings: Settings,
  finalContext?: RewriteContext,
): Promise<Graph> {
  const job = finalContext?.job;
  let graph = source.clone();
  for (const pass of createWritingPasses(graph, plan, settings)) await runPass(graph, pass, settings, job);
  if (finalContext && settings.skipPadding && isRewriteEnabled(skipPadding, settings))
    await runPass(graph, zeroPaddedOutputs, settings, job);
  if (finalContext) graph = await applyRewritesToQuantized(graph, POST_QUANTIZATION_REWRITES, finalContext);
  await runPass(graph, createCompressRemainingConstantsPass(plan.weights), settings, job);
  await runPass(graph, cleanUpGraph, settings, job);
  if (finalContext && isRewriteEnabled(separateLookups, settings)) await runPass(graph, separateLookups, settings, job);
  return graph;
}
