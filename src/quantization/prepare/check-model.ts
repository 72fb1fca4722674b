import type { Settings } from '../../backends/targets/settings.js';
import type { FloatLayer } from '../../common/api/measures.js';
import type { QuantizationOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import type { ElementType } from '../../ir/graph/tensor.js';
import type { OpsetStage } from '../../ir/onnx/raise-opset.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { hasRecord } from '../../ir/onnx/record.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';
import { isLayer, isLayerType, QUANTIZED_OP_PATTERN } from '../../ir/operators.js';
import type { Model } from '../../models/read-folder.js';
import { liftConstants, withLiftedConstants } from '../../passes/lift-constants.js';
import { computeSubpixelConvSizes } from '../../passes/lower/resampling/lower-conv-transposes.js';
import { isStorableAsInt8 } from '../qdq/emit/store-weights.js';
import { isQuantizableLayer } from '../qdq/integer-region.js';
import { checkExclusions, markExclusions } from './exclude.js';
import { hoistWeights } from './flatten-branches.js';

export function createNothingToQuantizeError(name: string, graph: Graph): KenosisError {
  const layers = graph.nodes().filter(isLayer);
  const types = layers.flatMap((node) => node.inputs[1]?.constant?.type ?? []);
  if (types.length && !types.some(isQuantizableType)) {
    return new KenosisError(
      'unsupported-model',
      `${name} computes in ${types[0]}. Export it in float32, and quantize that.`,
    );
  }
  const [nested] = findNestedLayers(graph);
  let problem =
    'has nothing to quantize: it has no Conv, Gemm, MatMul, Einsum, recurrent layer or embedding table with constant weights. Keep it as it is';
  if (nested)
    problem = `has nothing to quantize: its layers, such as "${nested.name}", are all inside control flow, and read no large weight. Export the body as a model of its own`;
  if (layers.some((node) => node.excluded))
    problem = 'has nothing left to quantize: every layer is excluded. Narrow --exclude or --exclude-op';
  return new KenosisError('nothing-to-quantize', `${name} ${problem}.`);
}

const isQuantizableType = (type: ElementType | undefined): boolean => type === 'float32' || type === 'float16';

/** The layers inside If, Loop and Scan, which compute in float. */
export function findNestedLayers(graph: Graph): FloatLayer[] {
  return graph.nodes().flatMap((node) =>
    listNestedNodes(node)
      .filter(({ type }) => isLayerType(type))
      .map(({ label, type }) => ({
        name: label,
        operator: type,
        reason: `it is inside the ${node.type} "${node.label}"`,
      })),
  );
}

/** A node that shows the model to be quantized. Conversions of its inputs and outputs alone do not. */
export function findQuantizedNode(graph: Graph): Node | undefined {
  const atTheEdge = ({ type, inputs, results }: Node): boolean =>
    type === 'DequantizeLinear'
      ? graph.inputs.some((input) => input === inputs[0])
      : type === 'QuantizeLinear' && !results[0]?.consumers.size;
  return graph
    .nodes()
    .find((node) => (QUANTIZED_OP_PATTERN.test(node.type) || node.type === 'DequantizeLinear') && !atTheEdge(node));
}

const hasFloatWeights = (graph: Graph): boolean => graph.values().some((value) => isStorableAsInt8(graph, value));

/** Another tool may have left a table in float, which is still worth shrinking. */
function refuseQuantized(name: string, graph: Graph, { precision }: Pick<QuantizationOptions, 'precision'>): void {
  const quantized = findQuantizedNode(graph);
  if (!quantized && !hasRecord(graph)) return;
  const isPartly = !hasRecord(graph) && hasFloatWeights(withQuantizedExcluded(withLiftedConstants(graph)));
  if (isPartly && precision === 'weights') return;
  const sign = quantized ? `node "${quantized.label}" is a ${quantized.type}` : 'Kenosis wrote it';
  const remedy = isPartly
    ? 'Pass the FP32 model, or --precision weights to shrink the weights that are still float'
    : 'Pass the FP32 model, or examine this one with `kenosis inspect`';
  throw new KenosisError('already-quantized', `${name} is already quantized (${sign}). ${remedy}.`);
}

/** What is quantized already stays as it is. */
function withQuantizedExcluded(graph: Graph): Graph {
  if (!findQuantizedNode(graph)) return graph;
  const isQuantized = (node: Node | undefined): boolean =>
    QUANTIZED_OP_PATTERN.test(node?.type ?? '') || node?.type === 'DequantizeLinear';
  for (const node of graph.nodes()) node.excluded ||= isQuantized(node) || isQuantized(node.inputs[1]?.producer);
  return graph;
}

/** Why one graph of several is best left as it is, if it is. */
export function findReasonToCopy(file: ModelFile): string | undefined {
  const graph = createWorkingGraph(file, {});
  if (hasRecord(graph) || findQuantizedNode(file.graph)) return 'it is quantized already';
  const hasWeights = ({ constant }: Value): boolean =>
    isQuantizableType(constant?.type) && (constant?.size ?? 0) >= LARGE_CONSTANT_ELEMENTS;
  const feedsLayer = ({ consumers }: Value): boolean => [...consumers].some(mayHoldWeights);
  return graph.values().some((value) => hasWeights(value) && feedsLayer(value))
    ? undefined
    : 'it has no weights to quantize';
}

function mayHoldWeights(node: Node): boolean {
  const isFloatLayer = isLayerType(node.op) && isQuantizableType(node.inputs[1]?.constant?.type ?? 'float32');
  return isFloatLayer || node.op === 'Gather' || node.opaque || !node.isStandardDomain;
}

/** Refuses, before any sample is read, the models that plainly cannot gain. */
export function checkModel({ parts, main }: Model, options: QuantizationOptions): void {
  const graphs = parts.map((file) => file.createModernizedGraph());
  checkExclusions(graphs, options);
  for (const [at, graph] of graphs.entries()) refuseQuantized(parts[at].name, markExclusions(graph, options), options);
  if (!graphs.some((graph) => graph.nodes().some(mayHoldWeights)))
    throw createNothingToQuantizeError(main.name, graphs[graphs.length - 1]);
}

/** A model with no layer to run in integers is still worth writing if it has large weights to store in them. */
export function checkHasWeightsToQuantize(name: string, graph: Graph, { target }: Settings): void {
  const hasLayer = graph.nodes().some((node) => isQuantizableLayer(node, target) || computeSubpixelConvSizes(node));
  if (!hasLayer && !hasFloatWeights(graph)) throw createNothingToQuantizeError(name, graph);
}

export function createWorkingGraph(file: ModelFile, options: QuantizationOptions, opset?: OpsetStage): Graph {
  const graph = withQuantizedExcluded(markExclusions(file.createModernizedGraph(opset), options));
  // `fixSizes` may have fixed the sizes that the file leaves open.
  for (const { name, declared } of file.graph.inputs) graph.value(name).declared = declared;
  liftConstants(graph);
  hoistWeights(graph);
  return graph;
}
