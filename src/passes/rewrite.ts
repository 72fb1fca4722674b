import type { Settings } from '../backends/targets/settings.js';
import { staticChannelCount } from '../ir/graph/dims.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Node, Value } from '../ir/graph/node.js';
import { copyPrecision, staysFloat } from '../ir/graph/precision.js';
import { countingMatches, type Pass } from './pass.js';

/** A pass that keeps the graph's function, and that the model can do without. */
export interface Rewrite extends Pass {
  /** Whether it is worth running under these settings. Always, if absent. */
  isEnabled?(settings: Settings): boolean;
}

/** The nodes in order, less those that earlier steps of the same walk removed. */
export function* liveNodes(graph: Graph, ...ops: string[]): Generator<Node> {
  for (const node of countingMatches(graph, graph.nodes()))
    if (graph.has(node) && (!ops.length || ops.includes(node.op))) yield node;
}

/** Whether a Conv can work on it. */
export function isFeatureMap(value: Value): boolean {
  return value.type === 'float32' && (value.dims?.length ?? 0) >= 3 && staticChannelCount(value) !== undefined;
}

/** A node that takes over from another keeps its name, which is how the user knows it, and its precision. */
export function inheritNameAndPrecision(made: Node, old: Node): Value {
  made.name = old.name;
  copyPrecision(made, old);
  return made.output;
}

/** As `liveNodes`, less those that are kept in float: a shape that suits integer kernels would only slow them. */
export function* liveInt8Nodes(graph: Graph, ...ops: string[]): Generator<Node> {
  for (const node of liveNodes(graph, ...ops)) if (!staysFloat(node)) yield node;
}
