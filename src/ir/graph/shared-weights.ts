/**
 * Finds *shared* weights, also known as tied weights: layers and embedding tables whose weights are equal. A shared
 * weight can be stored once in the quantized model only if all its users quantize it in the same way.
 */

import { createHash } from 'node:crypto';
import { WEIGHT_SIZE_DEFAULTS } from './defaults.js';
import type { Graph } from './graph.js';
import { asLayer } from './layer.js';
import type { Node, Value } from './node.js';
import type { Tensor } from './tensor.js';

/** Constants with fewer elements than this hardly affect the file size, and are not worth quantizing or sharing. */
export const LARGE_CONSTANT_ELEMENTS: number = WEIGHT_SIZE_DEFAULTS.largeConstantElements;
/** A matrix gets a quantization scale for each row only if its rows have at least this many elements. */
export const MIN_QUANTIZED_ROW_ELEMENTS: number = WEIGHT_SIZE_DEFAULTS.minRowElements;

const hashCache = new WeakMap<Tensor, string>();

/**
 * Returns a key that is equal for tensors with equal type, shape and contents. Rewrites copy a weight for each layer
 * that uses it, so only the contents show that the weight was shared.
 */
export function hashTensor(tensor: Tensor): string {
  const hash =
    hashCache.get(tensor) ??
    `${tensor.type} ${tensor.dims} ${createHash('sha256').update(tensor.bytes()).digest('base64')}`;
  hashCache.set(tensor, hash);
  return hash;
}

/** Whether the value is a constant matrix that is read only by Gathers of rows, with rows long enough to quantize. */
export function isEmbeddingTable(value: Value): boolean {
  const isRowLookup = (node: Node): boolean =>
    node.typeUnlessExcluded === 'Gather' && node.input === value && node.number('axis', 0) === 0;
  const dims = value.constant?.dims ?? [];
  return (
    dims.length === 2 &&
    dims[1] >= MIN_QUANTIZED_ROW_ELEMENTS &&
    !value.isVisibleOutsideGraph &&
    [...value.consumers].every(isRowLookup)
  );
}

/** The users of one shared weight. */
export interface SharedWeight {
  /** The `Node.id` of each Conv or Gemm that uses the weight. */
  layerIds: string[];
  /** The value names of the embedding tables. */
  embeddingNames: string[];
}

/** One use of a weight, by a layer or as an embedding table. */
interface WeightUse {
  /** The layer's node id, or the table's value name. */
  idOrName: string;
  weight: Tensor;
  /** The number of convolution groups, which is 1 for a table. */
  groups: number;
  isEmbedding: boolean;
}

/** Groups items by key, and returns the groups that have more than one item. */
function findDuplicateGroups<T>(items: readonly T[], getKey: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const key = getKey(item);
    const group = groups.get(key) ?? [];
    group.push(item);
    groups.set(key, group);
  }
  return [...groups.values()].filter(({ length }) => length > 1);
}

/** Finds the large weights that a layer shares with other layers or with embedding tables. */
export function findSharedWeights(graph: Graph): SharedWeight[] {
  const layerUses = graph
    .nodes()
    .flatMap((node) => asLayer(node) ?? [])
    .map(({ node, weight, groups }): WeightUse => ({ idOrName: node.id, weight, groups, isEmbedding: false }));
  const embeddingUses = graph.values().flatMap((value): WeightUse[] => {
    if (!value.constant || !isEmbeddingTable(value)) return [];
    return [{ idOrName: value.name, weight: value.constant, groups: 1, isEmbedding: true }];
  });
  const largeUses = [...layerUses, ...embeddingUses].filter(({ weight }) => weight.size >= LARGE_CONSTANT_ELEMENTS);

  // Comparing shapes first avoids hashing most weights.
  return findDuplicateGroups(largeUses, ({ weight, groups }) => `${weight.dims} ${groups}`)
    .flatMap((sameShape) => findDuplicateGroups(sameShape, ({ weight }) => hashTensor(weight)))
    .map((uses) => ({
      layerIds: uses.filter(({ isEmbedding }) => !isEmbedding).map(({ idOrName }) => idOrName),
      embeddingNames: uses.filter(({ isEmbedding }) => isEmbedding).map(({ idOrName }) => idOrName),
    }))
    .filter(({ layerIds }) => layerIds.length);
}
