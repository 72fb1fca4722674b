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

/** Asks the runtime which layers it fuses, and reads the reasons for the others off the graph. */
export async function auditLayers(graph: Graph): Promise<LayerAudit> {
  const isLayer = (node: Node): boolean =>
    (node.isStandardDomain && WEIGHTED_OPS.has(node.type)) ||
    INTEGER_CONV.test(node.type) ||
    INTEGER_MATMUL.test(node.type);
  const layers = graph.nodes().filter((node) => isLayer(node) && !isRotationMatMul(node));
  const tagged = graph.clone();
  // The runtime decorates names as it fuses, and many models have none.
  for (const [index, { id }] of layers.entries()) tagged.node(id).name = `<layer ${index}>`;
  const kernels = await listOptimizedNodes(tagged, 'extended');
  const floats = kernels.filter(
    (node) =>
      FLOAT_CONV.test(node.type) ||
      (FLOAT_MATMUL.test(node.type) && !isInt8MatMulNBits(node)) ||
      node.type === 'ConvTranspose',
  );
  const tagsOf = (nodes: Node[]): Set<number> =>
    new Set(nodes.map(({ name }) => Number(/<layer (\d+)>/.exec(name)?.[1])));
  const stillFloat: Set<number> = tagsOf(floats);
  const audit: LayerAudit = { integerLayers: [], floatLayers: [], saturatingLayers: [], faults: [] };
  for (const [index, node] of layers.entries()) {
    const entry = { name: node.label, operator: node.type };
    const input = findDequantizeProducer(node.inputs[0]);
    const weight = findDequantizeProducer(node.inputs[1]);
    // Blocks have no pair before them. Their kernel rounds its own input.
    const inBlocks = Boolean(weight?.number('block_size', 0));
    if (stillFloat.has(index) || (WEIGHTED_OPS.has(node.type) && !input && !inBlocks)) {
      audit.floatLayers.push({ ...entry, reason: explainFloatLayer(node) });
      continue;
    }
    audit.integerLayers.push(entry);
    if (!inBlocks && canSaturate(node)) audit.saturatingLayers.push(node.label);
    const fault =
      input &&
      weight &&
      (findAxisFault(node, weight) ?? (node.type === 'Gemm' ? findBiasFault(node, input, weight) : undefined));
    if (fault) audit.faults.push({ ...entry, reason: fault });
  }
  return audit;
}
