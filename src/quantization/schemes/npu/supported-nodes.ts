/**
 * Decides which nodes the NPU can run, which nodes are quantized, and which tensors need
 * QuantizeLinear/DequantizeLinear (Q/DQ) pairs. The NPU is Qualcomm's Hexagon Tensor Processor (HTP), which ONNX
 * Runtime drives through its QNN provider.
 */

import { NPU_OPERATORS } from '../../../backends/targets/npu-operators.js';
import { formatBytes, formatCount } from '../../../common/format.js';
import type { Job } from '../../../common/job.js';
import { sum } from '../../../common/math.js';
import { normalizeAxis, observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { getFloatReason } from '../../../ir/graph/precision.js';
import {
  clipBounds,
  findNodesBeforeLastLayer,
  isReluLike,
  REARRANGING_OPS,
  SHAPE_READING_OPS,
  WEIGHTED_OPS,
} from '../../../ir/operators.js';
import { findDataDependentShapeNodes } from '../../allocation/sensitivity/fixed-shapes.js';

/** The largest number of dimensions in a tensor that the NPU supports. */
const MAX_RANK = 5;
/** The operators whose inputs after the first are parameters, such as scales or bounds, and are not quantized. */
const OPS_WITH_PARAMETER_INPUTS = new Set(['Resize', 'Clip', 'Pad', 'Dropout']);
/** The operators whose NPU kernel absorbs a following ReLU. */
const RELU_FUSING_OPS = /^(Conv|ConvTranspose|Gemm|Add)$/;
const FLOAT32_BYTES = 4;
/** The largest number of nodes that a warning names. */
const MAX_NAMED_NODES = 3;

/** Whether a node of a supported type has a form that the NPU gets wrong, and that no rewrite has replaced. */
function isUnsupportedForm(node: Node): boolean {
  if (node.type === 'AveragePool') return node.number('ceil_mode', 0) !== 0;
  if (node.type === 'Clip') return node.input.type === 'float32' && clipBounds(node)?.[0] !== 0;
  if (node.type !== 'LayerNormalization') return false;
  const rank = node.input.observedDims?.length ?? 1;
  return normalizeAxis(node.number('axis', -1), rank) < rank - 1;
}

/**
 * Finds the nodes that the NPU is not known to run. The NPU needs fixed shapes, so the result includes all nodes whose shapes
 * depend on the data.
 */
export function findUnsupportedNodes(graph: Graph): Set<Node> {
  const includeSubgraphNodes = false;
  const dynamicShapeNodes = findDataDependentShapeNodes(graph, includeSubgraphNodes);
  const exceedsMaxRank = ({ results }: Node): boolean =>
    results.some(({ observedDims = [] }) => observedDims.length > MAX_RANK);
  const isUnsupported = (node: Node): boolean =>
    dynamicShapeNodes.has(node) ||
    exceedsMaxRank(node) ||
    !node.isStandardDomain ||
    !NPU_OPERATORS.has(node.type) ||
    isUnsupportedForm(node);
  return new Set(graph.nodes().filter(isUnsupported));
}

/** Finds the weighted layers and all nodes downstream of one. */
function findNodesFromFirstLayerOn(graph: Graph): Set<Node> {
  const downstream = new Set<Node>();
  for (const node of graph.nodes()) {
    const readsDownstream = node.operands.some(({ producer }) => producer && downstream.has(producer));
    if (WEIGHTED_OPS.has(node.type) || readsDownstream) downstream.add(node);
  }
  return downstream;
}

/**
 * Warns if some nodes will fall back to the CPU. The warning names where each fallback starts, and how much data it
 * transfers.
 */
export function warnOfCpuFallback(graph: Graph, job: Job): void {
  const cpuNodes = findUnsupportedNodes(graph);
  const followsCpuNode = (node: Node): boolean =>
    node.operands.some(({ producer }) => producer && cpuNodes.has(producer));
  const entryNodes = [...cpuNodes].filter((node) => !followsCpuNode(node));
  if (!entryNodes.length) return;

  const beforeLastLayer = findNodesBeforeLastLayer(graph.nodes());
  const fromFirstLayerOn = findNodesFromFirstLayerOn(graph);
  const isBetweenLayers = [...cpuNodes].some((node) => beforeLastLayer.has(node) && fromFirstLayerOn.has(node));
  const transferredTensors = entryNodes.flatMap(({ operands }) => operands.filter(({ constant }) => !constant));
  const transferredBytes = FLOAT32_BYTES * sum(transferredTensors.map(observedElementCount));

  const names = entryNodes.slice(0, MAX_NAMED_NODES).map(({ type, displayName }) => `${type} "${displayName}"`);
  const work = `the CPU may get ${formatCount(cpuNodes.size, 'node')} and ${formatBytes(transferredBytes)} of each call`;
  const effect = isBetweenLayers ? 'The model is split into pieces there' : 'The layers stay in one piece';
  job.warn(
    `The NPU is not known to run ${names.join(', ')}, so ${work}. ${effect}. Leave session.disable_cpu_ep_fallback off.`,
  );
}

/**
 * Finds the Concat and Identity nodes that only assemble the graph's outputs, and any rearranging nodes after
 * them, such as a Reshape or a Transpose. Such a Concat may join boxes and scores, which no single scale suits. These
 * nodes get no Q/DQ pairs, so the NPU runs them in fp16.
 */
function findOutputAssemblyNodes(graph: Graph): Set<Node> {
  // The tail holds the nodes that only copy or rearrange values, and whose consumers are all in the tail too.
  const tail = new Set<Node>();
  for (const node of graph.nodes().toReversed()) {
    const computesNothing =
      ['Concat', 'Identity'].includes(node.typeUnlessExcluded) || REARRANGING_OPS.has(node.typeUnlessExcluded);
    if (computesNothing && [...node.output.consumers].every((consumer) => tail.has(consumer))) tail.add(node);
  }
  // A rearranging node in the tail is still quantized, unless it comes after one of the assembly nodes.
  const assemblyNodes = new Set<Node>();
  for (const node of [...tail].reverse()) {
    const rearrangesValues = REARRANGING_OPS.has(node.typeUnlessExcluded);
    if (!rearrangesValues || (node.input.producer && assemblyNodes.has(node.input.producer))) assemblyNodes.add(node);
  }
  return assemblyNodes;
}

/** Lists a node's float32 data inputs, including constants. */
export function listFloatInputs(node: Node): Value[] {
  const inputsExceptParameters = OPS_WITH_PARAMETER_INPUTS.has(node.typeUnlessExcluded) ? [node.input] : node.operands;
  return inputsExceptParameters.filter(({ type }) => type === 'float32');
}

/** Lists a node's float32 outputs. */
export const listFloatOutputs = (node: Node): Value[] => node.results.filter(({ type }) => type === 'float32');

/** Lists the non-constant float tensors that these nodes read or write. Each needs a calibrated range. */
export function listActivations(nodes: readonly Node[]): Value[] {
  const tensors = new Set(nodes.flatMap((node) => [...listFloatInputs(node), ...listFloatOutputs(node)]));
  return [...tensors].filter(({ constant }) => !constant);
}

/** Finds the nodes that run quantized on the NPU, in topological order. */
export function findNodesToQuantize(graph: Graph): Node[] {
  const floatNodes = new Set([...findUnsupportedNodes(graph), ...findOutputAssemblyNodes(graph)]);
  const canQuantize = (node: Node): boolean =>
    !floatNodes.has(node) &&
    // An earlier step marks some nodes as float, each with a reason. Only the reason 'anomalies' is honoured here: it
    // marks the nodes that lead to an anomaly detector's scores, which a calibrated range would clip.
    getFloatReason(node) !== 'anomalies' &&
    !node.excluded &&
    !SHAPE_READING_OPS.has(node.typeUnlessExcluded);
  return graph.nodes().filter((node) => canQuantize(node) && listFloatInputs(node).length);
}

/**
 * Whether a node is a ReLU-like activation that the NPU fuses into its producer. The Q on its output then does the
 * clipping, and the tensor between the two nodes gets no Q/DQ pair.
 */
export function isReluFusedOnNpu(node: Node | undefined): boolean {
  const { producer, soleConsumer } = node?.input ?? {};
  return isReluLike(node) && soleConsumer === node && RELU_FUSING_OPS.test(producer?.typeUnlessExcluded ?? '');
}
