/**
 * Rejects models that cannot be quantized, because they are already quantized or have no suitable weights, and creates
 * the working copy of a graph that quantization starts from. A model's `parts` are its ONNX files, such as an encoder
 * and a decoder. A *layer* is a Conv, a MatMul or a similar node.
 */

import type { Settings } from '../../backends/targets/settings.js';
import type { FloatLayer } from '../../common/api/measures.js';
import type { QuantizationOptions, QuantizeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { isQatFile } from '../../ir/detect-qat.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import type { ElementType } from '../../ir/graph/tensor.js';
import type { TargetOpset } from '../../ir/onnx/raise-opset.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { hasKenosisMetadata } from '../../ir/onnx/record.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';
import { isLayer, isLayerType, QUANTIZED_OP_PATTERN } from '../../ir/operators.js';
import type { Model } from '../../models/read-folder.js';
import { liftConstants, withLiftedConstants } from '../../passes/lift-constants.js';
import { computeSubpixelConvSizes } from '../../passes/lower/resampling/lower-conv-transposes.js';
import { checkQatOptions } from '../qat/qat-settings.js';
import { WEIGHT_ONLY_STORAGE } from '../qdq/defaults.js';
import { isStorableAsInt8 } from '../qdq/emit/store-weights.js';
import { isQuantizableLayer } from '../qdq/integer-region.js';
import { checkExclusions, markExclusions } from './exclude.js';
import { hoistSubgraphWeights } from './flatten-branches.js';

/** Creates the error for a graph with nothing to quantize, with the most specific cause and remedy that apply. */
export function createNothingToQuantizeError(name: string, graph: Graph): KenosisError {
  const layers = graph.nodes().filter(isLayer);
  const weightTypes = layers.flatMap((node) => node.inputs[1]?.constant?.type ?? []);
  if (weightTypes.length && !weightTypes.some(isFloat32Or16)) {
    return new KenosisError(
      'unsupported-model',
      `${name} computes in ${weightTypes[0]}. Export it in float32, and quantize that.`,
    );
  }
  const [nestedLayer] = findNestedLayers(graph);
  let problem =
    'has nothing to quantize: it has no Conv, Gemm, MatMul, Einsum, recurrent layer or embedding table with constant weights. Keep it as it is';
  if (nestedLayer)
    problem = `has nothing to quantize: its layers, such as "${nestedLayer.name}", are all inside control flow, and read no large weight. Export the body as a model of its own`;
  if (layers.some((node) => node.excluded))
    problem = 'has nothing left to quantize: every layer is excluded. Narrow --exclude or --exclude-op';
  return new KenosisError('nothing-to-quantize', `${name} ${problem}.`);
}

const isFloat32Or16 = (type: ElementType | undefined): boolean => type === 'float32' || type === 'float16';

/** Lists the layers inside If, Loop and Scan nodes, which compute in float. */
export function findNestedLayers(graph: Graph): FloatLayer[] {
  return graph.nodes().flatMap((node) =>
    listNestedNodes(node)
      .filter(({ type }) => isLayerType(type))
      .map(({ displayName, type }) => ({
        name: displayName,
        operator: type,
        reason: `it is inside the ${node.type} "${node.displayName}"`,
      })),
  );
}

/**
 * Finds a node that shows the graph to be quantized. A DQ on a graph input does not count, and nor does a Q whose
 * result no node reads, as for a graph output.
 */
export function findQuantizedNode(graph: Graph): Node | undefined {
  const convertsInputOrOutput = ({ type, inputs, results }: Node): boolean =>
    type === 'DequantizeLinear'
      ? graph.inputs.some((input) => input === inputs[0])
      : type === 'QuantizeLinear' && !results[0]?.consumers.size;
  return graph
    .nodes()
    .find(
      (node) =>
        (QUANTIZED_OP_PATTERN.test(node.type) || node.type === 'DequantizeLinear') && !convertsInputOrOutput(node),
    );
}

/** Whether a graph has a float layer, an embedding table or another weight that is large enough to store as int8. */
function hasFloatWeights(graph: Graph): boolean {
  const isLargeLayer = (node: Node): boolean => (asLayer(node)?.weight.size ?? 0) >= WEIGHT_ONLY_STORAGE.minWeights;
  return graph.nodes().some(isLargeLayer) || graph.values().some((value) => isStorableAsInt8(graph, value));
}

/**
 * Throws if the graph is already quantized. The exception is `--precision weights` on a model that another tool
 * quantized only partly, such as one with a float embedding.
 */
function checkNotQuantized(name: string, graph: Graph, { precision }: Pick<QuantizationOptions, 'precision'>): void {
  const quantizedNode = findQuantizedNode(graph);
  if (!quantizedNode && !hasKenosisMetadata(graph)) return;
  const isPartlyQuantized =
    !hasKenosisMetadata(graph) && hasFloatWeights(excludeQuantizedNodes(withLiftedConstants(graph)));
  if (isPartlyQuantized && precision === 'weights') return;
  const evidence = quantizedNode
    ? `node "${quantizedNode.displayName}" is a ${quantizedNode.type}`
    : 'Kenosis wrote it';
  const remedy = isPartlyQuantized
    ? 'Pass the FP32 model, or --precision weights to shrink the weights that are still float'
    : 'Pass the FP32 model, or examine this one with `kenosis inspect`';
  throw new KenosisError('already-quantized', `${name} is already quantized (${evidence}). ${remedy}.`);
}

/** Marks as excluded the nodes that are already quantized or read dequantized weights, and returns the same graph. */
function excludeQuantizedNodes(graph: Graph): Graph {
  if (!findQuantizedNode(graph)) return graph;
  const isQuantized = (node: Node | undefined): boolean =>
    QUANTIZED_OP_PATTERN.test(node?.type ?? '') || node?.type === 'DequantizeLinear';
  for (const node of graph.nodes()) node.excluded ||= isQuantized(node) || isQuantized(node.inputs[1]?.producer);
  return graph;
}

/** Returns the reason to copy one graph of a multi-graph model unchanged, or undefined if it should be quantized. */
export function findReasonToCopyUnquantized(file: ModelFile): string | undefined {
  const graph = createWorkingGraph(file, {});
  if (isQatFile(file)) return undefined;
  if (hasKenosisMetadata(graph) || findQuantizedNode(file.graph)) return 'it is quantized already';
  const isLargeFloatConstant = ({ constant }: Value): boolean =>
    isFloat32Or16(constant?.type) && (constant?.size ?? 0) >= LARGE_CONSTANT_ELEMENTS;
  const feedsLayer = ({ consumers }: Value): boolean => [...consumers].some(mayReadWeights);
  return graph.values().some((value) => isLargeFloatConstant(value) && feedsLayer(value))
    ? undefined
    : 'it has no weights to quantize';
}

/**
 * Whether a node may read quantizable weights: a float layer, a Gather, a node with subgraphs, or a custom operator.
 */
function mayReadWeights(node: Node): boolean {
  const isFloatLayer =
    isLayerType(node.typeUnlessExcluded) && isFloat32Or16(node.inputs[1]?.constant?.type ?? 'float32');
  return isFloatLayer || node.typeUnlessExcluded === 'Gather' || node.mayHaveSubgraphs || !node.isStandardDomain;
}

/**
 * Runs the checks that need no samples.
 * @throws If an exclusion pattern matches nothing, or the model is already quantized, or it has no node that could read
 * quantizable weights, or an option would discard the scales of quantization-aware training.
 */
export function checkModel({ parts, main }: Model, options: QuantizeOptions): void {
  // A *modernized* graph is a copy with its functions inlined and an opset of 13 or later.
  const graphs = parts.map((file) => file.createModernizedGraph());
  checkExclusions(graphs, options);
  for (const [index, file] of parts.entries()) {
    markExclusions(graphs[index], options);
    if (isQatFile(file)) checkQatOptions(file.name, options);
    else checkNotQuantized(file.name, graphs[index], options);
  }
  if (!graphs.some((graph) => graph.nodes().some(mayReadWeights)))
    throw createNothingToQuantizeError(main.name, graphs[graphs.length - 1]);
}

/**
 * Checks that a graph, after its float rewrites, has a layer that can run in int8 or a large weight to store as int8.
 * @throws If it has neither.
 */
export function checkHasWeightsToQuantize(name: string, graph: Graph, { target }: Settings): void {
  // A ConvTranspose counts if it can be rewritten as a sub-pixel Conv (a Conv and a pixel shuffle), which runs in int8.
  const hasLayer = graph.nodes().some((node) => isQuantizableLayer(node, target) || computeSubpixelConvSizes(node));
  if (!hasLayer && !hasFloatWeights(graph)) throw createNothingToQuantizeError(name, graph);
}

/**
 * Creates a new graph for quantization to work on. It has opset 13 or later, its exclusions marked, and its weights as
 * initializers of the outermost graph.
 */
export function createWorkingGraph(file: ModelFile, options: QuantizationOptions, opset?: TargetOpset): Graph {
  const graph = markExclusions(file.createModernizedGraph(opset), options);
  if (!isQatFile(file)) excludeQuantizedNodes(graph);
  // `makeInputShapesStatic` may have replaced the dynamic input dimensions of `file.graph` with fixed ones.
  for (const { name, declared } of file.graph.inputs) graph.value(name).declared = declared;
  // Constant nodes become initializers.
  liftConstants(graph);
  hoistSubgraphWeights(graph);
  return graph;
}
