/**
 * Names the weighted layers of a model. These names are the keys of a plan, and appear in summaries and reports.
 *
 * A layer is named by its PyTorch module path if the file has one, and otherwise by its node's name or its output's.
 * Nodes in different graphs or branches that have the same name and equal weights are one layer, as in a decoder's
 * branches with and without a KV cache. Any other repeated name gets the suffix `#2`, `#3` and so on.
 */

import { createHash } from 'node:crypto';
import type { Graph } from '../../ir/graph/graph.js';
import type { LayerTag } from '../../ir/graph/layer-tag.js';
import { hashTensor } from '../../ir/graph/shared-weights.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import type { WeightedNode } from './weighted-nodes.js';
import { listWeightedNodes, visitWeightedNodes } from './weighted-nodes.js';

/** One weighted layer of the user's model. */
export interface ModelLayer {
  /** The layer's name, which is unique in the model. */
  name: string;
  /** The other names that a glob may match: its module path, and the names of its nodes. */
  aliases: Set<string>;
  operator: string;
  /** The weight as the source file stores it. */
  weight: Tensor;
  /** Whether `--exclude` or `--exclude-op` matches it. */
  isExcluded: boolean;
}

/** The layers of one graph in execution order, each under a key that identifies its node in any copy of the graph. */
export type LayersByNode = ReadonlyMap<string, ModelLayer>;

/** The number of hexadecimal digits of the hash that identifies an architecture. */
const ARCHITECTURE_HASH_DIGITS = 16;

const toNodeKey = ({ scopeId, node }: WeightedNode): string => `${scopeId} ${node.id}`;

/** Finds and names the layers of a model, and returns those of each of its graphs. */
export function findModelLayers(graphs: readonly Graph[]): LayersByNode[] {
  const usedNames = new Set<string>();
  const layersByBaseName = new Map<string, { layer: ModelLayer; scopes: Set<string> }[]>();

  const findOrCreateLayer = ({ node, weight, isExcluded }: WeightedNode, scope: string): ModelLayer => {
    const baseName = node.modulePath ?? node.displayName;
    const namesakes = layersByBaseName.get(baseName) ?? [];
    const sameLayer = namesakes.find(
      ({ layer, scopes }) => !scopes.has(scope) && hashTensor(layer.weight) === hashTensor(weight.stored),
    );
    if (sameLayer) {
      sameLayer.scopes.add(scope);
      sameLayer.layer.aliases.add(node.displayName);
      return sameLayer.layer;
    }
    let name = baseName;
    for (let count = 2; usedNames.has(name); count++) name = `${baseName}#${count}`;
    usedNames.add(name);
    const aliases = new Set([baseName, node.displayName]);
    const layer = { name, aliases, operator: node.type, weight: weight.stored, isExcluded };
    layersByBaseName.set(baseName, [...namesakes, { layer, scopes: new Set([scope]) }]);
    return layer;
  };

  return graphs.map(
    (graph, index) =>
      new Map(
        listWeightedNodes(graph).map((weighted) => [
          toNodeKey(weighted),
          findOrCreateLayer(weighted, `${index}${weighted.scopeId}`),
        ]),
      ),
  );
}

/** Lists the distinct layers of some graphs, in execution order. */
export function listDistinctLayers(...layersByGraph: LayersByNode[]): ModelLayer[] {
  return [...new Set(layersByGraph.flatMap((layers) => [...layers.values()]))];
}

/** Tags each layer's node in a copy of the graph in which `layers` were found. */
export function tagLayers(graph: Graph, layers: LayersByNode, createTag: (layer: ModelLayer) => LayerTag): void {
  visitWeightedNodes(graph, (weighted) => {
    const layer = layers.get(toNodeKey(weighted));
    if (layer) weighted.node.layer = createTag(layer);
  });
}

/** Returns a hash of the layers' names, operators and weight shapes. Retraining a model does not change it. */
export function hashArchitecture(layers: readonly ModelLayer[]): string {
  const description = JSON.stringify(layers.map(({ name, operator, weight }) => [name, operator, weight.dims]));
  return createHash('sha256').update(description).digest('hex').slice(0, ARCHITECTURE_HASH_DIGITS);
}
