/**
 * The link from a node to the layers of the user's model whose work it does. Rewrites replace, split and merge nodes, and
 * each passes the tag on, so a plan can name a layer at any later step.
 */

import type { LayerConfig } from '../../common/api/plan.js';

/** The type in which a layer's weights are stored. With `custom`, its scheme stores them in a format of its own. */
export type WeightStorage = 'fp32' | 'fp16' | 'int8' | 'custom';

/** An immutable note on a node that computes, or helps to compute, weighted layers of the user's model. */
export interface LayerTag {
  /** The layers' names. There are several if a rewrite merged them. */
  readonly names: readonly string[];
  /** The layers' scheme and its options. Until the plan is applied, only a layer that the user pinned has these. */
  readonly config?: LayerConfig;
  /** The storage that `config` implies. */
  readonly weightStorage?: WeightStorage;
  /** The scales to which quantization-aware training rounded the weights: one for each output channel, or a single one. */
  readonly trainedScales?: Float32Array;
}

/** The one member of `Node` that this file needs. Importing `Node` itself would form a cycle. */
interface HasLayerTag {
  layer?: LayerTag;
}

/** Returns a key that is equal for nodes with the same configuration. Only such nodes may be merged. */
export const getConfigKey = ({ layer }: HasLayerTag): string => JSON.stringify(layer?.config ?? null);

/** Returns the tag for a node that replaces all of these nodes, which must have the same configuration. */
export function mergeLayerTags(nodes: readonly HasLayerTag[]): LayerTag | undefined {
  const tags = nodes.flatMap(({ layer }) => layer ?? []);
  return tags.length ? { ...tags[0], names: [...new Set(tags.flatMap(({ names }) => names))] } : undefined;
}
