/** Reads back which scheme each layer of a written model really has. */

import type { ModelRecord, SourceLayer } from '../../common/api/measures.js';
import type { LayerConfig } from '../../common/api/plan.js';
import { isRotationMatMul } from '../../evaluation/kernels/kernels.js';
import type { Graph } from '../../ir/graph/graph.js';
import { createLayerTag, getScheme, SCHEMES } from '../schemes/registry.js';
import type { ModelLayer } from './model-layers.js';
import { findModelLayers, listDistinctLayers, tagLayers } from './model-layers.js';
import type { WeightedNode } from './weighted-nodes.js';
import { listWeightedNodes } from './weighted-nodes.js';

/** What a layer is reported as if the written model does not need it. */
export const REMOVED = 'removed';
/** What a layer is reported as if no scheme recognizes it, as with float64 weights. */
const UNKNOWN = 'other';

/**
 * Returns the scheme of the nodes that do one layer's work. If they differ, it is the planned scheme if any has that, and
 * otherwise that of the node with the most weights.
 */
function readScheme(nodes: readonly WeightedNode[], planned: LayerConfig | undefined): string {
  if (!nodes.length) return REMOVED;
  if (planned && nodes.some((node) => getScheme(planned).recognizes(node))) return planned.scheme;
  const largest = nodes.reduce((a, b) => (b.weight.stored.size > a.weight.stored.size ? b : a));
  return SCHEMES.find((scheme) => scheme.recognizes(largest))?.name ?? UNKNOWN;
}

/** One of the user's layers, with the nodes that do its work in a quantized graph. */
export interface WrittenLayer extends Omit<SourceLayer, 'reason'> {
  nodes: WeightedNode[];
}

/** Lists these layers of the user's model, each with the scheme that it has in a graph that was quantized from it. */
export function listWrittenLayers(layers: readonly ModelLayer[], graph: Graph): WrittenLayer[] {
  const nodesByName = new Map<string, WeightedNode[]>();
  for (const weighted of listWeightedNodes(graph))
    for (const name of weighted.node.layer?.names ?? [])
      nodesByName.set(name, [...(nodesByName.get(name) ?? []), weighted]);
  return layers.map(({ name, operator }) => {
    const nodes = nodesByName.get(name) ?? [];
    return { name, operator, scheme: readScheme(nodes, nodes[0]?.node.layer?.config), nodes };
  });
}

/** Returns a layer as a model's record stores it. */
export function toRecordEntry({
  name,
  operator,
  scheme,
  nodes,
}: WrittenLayer): NonNullable<ModelRecord['layers']>[number] {
  const nodeName = nodes[0]?.node.name;
  return { name, operator, scheme, ...(nodeName && nodeName !== name && { node: nodeName }) };
}

/** Lists the layers of a model that has no record of them, such as an FP32 model or another tool's, with their schemes. */
export function readUnrecordedLayers(source: Graph): NonNullable<ModelRecord['layers']> {
  const graph = source.clone();
  const [layersByNode] = findModelLayers([graph]);
  tagLayers(graph, layersByNode, ({ name }) => createLayerTag([name]));
  const layers = listWrittenLayers(listDistinctLayers(layersByNode), graph);
  return layers.filter(({ nodes }) => !nodes.some(({ node }) => isRotationMatMul(node))).map(toRecordEntry);
}
