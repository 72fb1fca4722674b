import { createHash } from 'node:crypto';
import type { Graph } from './graph.js';
import { asLayer } from './layer.js';
import type { Node, Value } from './node.js';
import type { Tensor } from './tensor.js';

/** Less than this hardly shows in a file's size. */
export const LARGE_CONSTANT_ELEMENTS = 2 ** 12;
/** A row of fewer values would not pay for its scale. */
export const MIN_QUANTIZED_ROW_ELEMENTS = 16;

const signatures = new WeakMap<Tensor, string>();

/** The same for equal tensors. Rewrites copy a weight for each layer, so only its contents tell that it was shared. */
export function hashTensor(tensor: Tensor): string {
  const signature =
    signatures.get(tensor) ??
    `${tensor.type} ${tensor.dims} ${createHash('sha256').update(tensor.bytes()).digest('base64')}`;
  signatures.set(tensor, signature);
  return signature;
}

/** Whether every reader looks rows up in it, as in an embedding table. */
export function isEmbeddingTable(value: Value): boolean {
  const looksUp = (node: Node): boolean => node.op === 'Gather' && node.input === value && node.number('axis', 0) === 0;
  const dims = value.constant?.dims ?? [];
  return (
    dims.length === 2 && dims[1] >= MIN_QUANTIZED_ROW_ELEMENTS && !value.pinned && [...value.consumers].every(looksUp)
  );
}

/** The layers, by id, and the tables, by name, that have one weight. It is stored once only if all treat it alike. */
export interface SharedWeight {
  layers: string[];
  tables: string[];
}

function grouped<T>(items: readonly T[], keyOf: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) (groups.get(keyOf(item)) ?? groups.set(keyOf(item), []).get(keyOf(item)))?.push(item);
  return [...groups.values()].filter(({ length }) => length > 1);
}

export function findSharedWeights(graph: Graph): SharedWeight[] {
  const layers = graph.nodes().flatMap((node) => asLayer(node) ?? []);
  const uses = [
    ...layers.map(({ node, weight, groups }) => ({ name: node.id, weight, groups, table: false })),
    ...graph
      .values()
      .flatMap((value) =>
        value.constant && isEmbeddingTable(value)
          ? [{ name: value.name, weight: value.constant, groups: 1, table: true }]
          : [],
      ),
  ].filter(({ weight }) => weight.size >= LARGE_CONSTANT_ELEMENTS);
  return grouped(uses, ({ weight, groups }) => `${weight.dims} ${groups}`)
    .flatMap((alike) => grouped(alike, ({ weight }) => hashTensor(weight)))
    .map((group) => ({
      layers: group.filter(({ table }) => !table).map(({ name }) => name),
      tables: group.filter(({ table }) => table).map(({ name }) => name),
    }))
    .filter((sharing) => sharing.layers.length);
}
