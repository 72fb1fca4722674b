import type { Graph } from '../../graph/graph.js';
import type { Value } from '../../graph/node.js';
import { noteShapes } from '../../rewrite/observe.js';
import type { Feed } from '../../runtime/session.js';

const VARIES_IN_SIZE = new Set(['NonMaxSuppression', 'NonZero', 'Compress', 'Unique']);

/** A copy that takes only the sizes of this feed, so that every shape in it is fixed. */
export async function fixedTo(source: Graph, feed: Feed): Promise<Graph> {
  const graph = source.clone();
  for (const input of graph.inputs) {
    input.seen = feed[input.name].dims;
    input.declared = { type: input.declared?.type, dims: [...input.seen] };
  }
  for (const output of graph.outputs)
    output.declared = { type: output.declared?.type, origin: output.type ? undefined : output.declared?.origin };
  for (const value of graph.values()) if (value.producer) value.seen = undefined;
  await noteShapes(graph, feed);
  // An estimate may go by a size that was only seen, unless it depends on the values.
  const varying = new Set<Value>();
  for (const node of graph.nodes()) {
    const varies = VARIES_IN_SIZE.has(node.type) || node.opaque || node.operands.some((x) => varying.has(x));
    for (const value of node.results) {
      if (varies) varying.add(value);
      else value.dims = value.seen ?? value.dims;
    }
  }
  return graph;
}
