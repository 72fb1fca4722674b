/** Checks which weighted layers of a quantized model ONNX Runtime really runs in integer kernels, and explains the others. */

import type { LayerAudit } from '../../common/api/measures.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { findDequantizeProducer } from '../../ir/graph/qdq.js';
import { WEIGHTED_OPS } from '../../ir/operators.js';
import { explainFloatLayer, findAxisFault, findBiasFault } from './float-reasons.js';
import {
  FLOAT_CONV,
  FLOAT_MATMUL,
  INTEGER_CONV,
  INTEGER_MATMUL,
  isInt8MatMulNBits,
  isRotationMatMul,
  listOptimizedNodes,
} from './kernels.js';
import { canSaturate } from './saturation.js';

/**
 * Returns whether a node is a Conv, ConvTranspose, Gemm or MatMul of the model, or an integer form of one. A MatMul
 * that the quantizer added to rotate activations, as in QuaRot, does not count.
 */
function isWeightedLayer(node: Node): boolean {
  const isPlainOrQdqLayer = node.isStandardDomain && WEIGHTED_OPS.has(node.type);
  const isIntegerOperator = INTEGER_CONV.test(node.type) || INTEGER_MATMUL.test(node.type);
  return (isPlainOrQdqLayer || isIntegerOperator) && !isRotationMatMul(node);
}

function isFloatKernel(node: Node): boolean {
  return (
    FLOAT_CONV.test(node.type) ||
    // A MatMulNBits multiplies in float or in int8, depending on its `accuracy_level`.
    (FLOAT_MATMUL.test(node.type) && !isInt8MatMulNBits(node)) ||
    node.type === 'ConvTranspose'
  );
}

/** Returns the indices in `layers` of those that are still float kernels after the runtime has optimized the graph. */
async function findUnfusedLayers(graph: Graph, layers: readonly Node[]): Promise<Set<number>> {
  // The runtime adds to node names as it fuses, and many models have no names. So each layer gets a marker that survives.
  const marked = graph.clone();
  for (const [index, { id }] of layers.entries()) marked.node(id).name = `<layer ${index}>`;
  const kernels = await listOptimizedNodes(marked, 'extended');
  return new Set(kernels.filter(isFloatKernel).map(({ name }) => Number(/<layer (\d+)>/.exec(name)?.[1])));
}

/**
 * Sorts the layers into integer and float ones. It also lists the integer layers whose int16 partial sums can saturate
 * on x64 CPUs without VNNI, and as `faults` the integer layers whose weight scales are on the wrong axis, or whose bias
 * has the wrong scale.
 */
export async function auditLayers(graph: Graph): Promise<LayerAudit> {
  const layers = graph.nodes().filter(isWeightedLayer);
  const unfused = await findUnfusedLayers(graph, layers);
  const audit: LayerAudit = { integerLayers: [], floatLayers: [], saturatingLayers: [], faults: [] };
  for (const [index, node] of layers.entries()) {
    const entry = { name: node.displayName, operator: node.type };
    const inputDq = findDequantizeProducer(node.inputs[0]);
    const weightDq = findDequantizeProducer(node.inputs[1]);
    // A layer with group-wise weights needs no Q/DQ pair on its input, because its kernel quantizes the input itself.
    const isGroupWise = Boolean(weightDq?.number('block_size', 0));
    const hasFloatInput = WEIGHTED_OPS.has(node.type) && !inputDq && !isGroupWise;
    if (unfused.has(index) || hasFloatInput) {
      audit.floatLayers.push({ ...entry, reason: explainFloatLayer(node) });
      continue;
    }
    audit.integerLayers.push(entry);
    if (!isGroupWise && canSaturate(node)) audit.saturatingLayers.push(node.displayName);
    if (!inputDq || !weightDq) continue;
    const fault =
      findAxisFault(node, weightDq) ?? (node.type === 'Gemm' ? findBiasFault(node, inputDq, weightDq) : undefined);
    if (fault) audit.faults.push({ ...entry, reason: fault });
  }
  return audit;
}
