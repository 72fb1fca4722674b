import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { DATA_DEPENDENT } from '../targets/operators.js';
import type { Settings } from '../targets/settings.js';

/** Changes a float graph in place, and keeps its function. */
export interface Rewrite {
  /** What messages call it. */
  name: string;
  /** Whether it is worth running under these settings. Always, if absent. */
  suits?(settings: Settings): boolean;
  apply(graph: Graph, settings: Settings): void | Promise<void>;
}

/** The nodes in order, less those that earlier steps of the same walk removed. */
export function* liveNodes(graph: Graph, ...ops: string[]): Generator<Node> {
  for (const node of graph.nodes()) if (graph.has(node) && (!ops.length || ops.includes(node.op))) yield node;
}

/** Whether a Conv can work on it. */
export function isFeatureMap(value: Value): boolean {
  return value.type === 'float32' && (value.shape?.length ?? 0) >= 3;
}

/** Whether the sizes seen on one sample hold for all samples, the batch aside. */
export function hasFixedSizes(graph: Graph): boolean {
  const fixed = ({ declared }: Value): boolean => {
    // An integer vector may itself be a size.
    const mayBeSize = declared?.type !== 'float32' && (declared?.dims?.length ?? 0) < 3;
    return !mayBeSize && (declared?.dims?.slice(1).every((dim) => typeof dim === 'number') ?? false);
  };
  const lone = graph.inputs.length === 1 || graph.inputs.every(({ declared }) => (declared?.dims?.length ?? 0) >= 3);
  const unsettled = graph.batchLeaks || graph.nodes().some(({ type }) => DATA_DEPENDENT.has(type));
  return lone && graph.inputs.every(fixed) && !unsettled;
}

/** A node that takes over from another keeps its name, which is how the user knows it. */
export function inherit(made: Node, old: Node): Value {
  made.name = old.name;
  return made.output;
}
