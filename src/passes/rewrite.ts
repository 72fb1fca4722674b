/** The interface of a graph rewrite, and the utilities that most rewrites use to find and replace nodes. */

import type { Settings } from '../backends/targets/settings.js';
import { staticChannelCount } from '../ir/graph/dims.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Node, Value } from '../ir/graph/node.js';
import { copyPrecision, staysFloat } from '../ir/graph/precision.js';
import { iterateAndLogEditCount, type Pass } from './pass.js';

/**
 * An optional pass (a named step that edits a graph in place) that preserves the function that the graph computes,
 * exactly or to a close approximation.
 */
export interface Rewrite extends Pass {
  /** Returns whether the rewrite should run under these settings. If this is absent, it always runs. */
  isEnabled?(settings: Settings): boolean;
}

/**
 * Yields the nodes of the listed operator types, or all nodes, in topological order. If types are listed, nodes that
 * the user excluded and nodes of custom domains are left out. The caller may edit the graph while iterating: nodes that
 * it has removed are skipped, and nodes that it has added are not visited.
 */
export function* iterateNodes(graph: Graph, ...ops: string[]): Generator<Node> {
  // Each iteration in which the caller edits the graph is counted as one match of the rewrite, for the log.
  for (const node of iterateAndLogEditCount(graph, graph.nodes())) {
    if (graph.has(node) && (!ops.length || ops.includes(node.typeUnlessExcluded))) yield node;
  }
}

/** Returns whether a Conv can read the value: float32, shaped [batch, channels, ...spatial], with static channels. */
export function isFeatureMap(value: Value): boolean {
  return value.type === 'float32' && (value.dims?.length ?? 0) >= 3 && staticChannelCount(value) !== undefined;
}

/**
 * Gives a replacement node the original's name and layer tag, by which the user knows it, and the precision (int8 or float)
 * that was chosen for it. Returns the replacement's output.
 */
export function inheritNameAndPrecision(replacement: Node, original: Node): Value {
  replacement.name = original.name;
  replacement.layer = original.layer;
  copyPrecision(replacement, original);
  return replacement.output;
}

/**
 * Yields the same nodes as `iterateNodes`, except those assigned to float, which a rewrite for int8 kernels would only
 * slow down.
 */
export function* iterateInt8Nodes(graph: Graph, ...ops: string[]): Generator<Node> {
  for (const node of iterateNodes(graph, ...ops)) {
    if (!staysFloat(node)) yield node;
  }
}
