import { type Feed, withSession } from '../../../backends/runtime/session.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { findDurationRoundings } from '../../../ir/shapes/durations.js';
import { recordShapes } from '../../../passes/record-shapes.js';

const VARIES_IN_SIZE = new Set(['NonMaxSuppression', 'NonZero', 'Compress', 'Unique']);

/** The nodes whose sizes may depend on the values, and all that follow them. */
export function findDataDependentShapeNodes(graph: Graph, alsoSubgraphs: boolean): Set<Node | undefined> {
  const varying = new Set<Node | undefined>();
  for (const node of graph.nodes()) {
    const starts = VARIES_IN_SIZE.has(node.type) || (alsoSubgraphs && node.opaque);
    if (starts || node.operands.some(({ producer }) => varying.has(producer))) varying.add(node);
  }
  return varying;
}

/** Replaces a voice's durations by those of this feed, which fixes every size after them. */
async function holdDurations(graph: Graph, feed: Feed): Promise<void> {
  const names = findDurationRoundings(graph).map(({ id }) => id);
  if (!names.length) return;
  const found = await withSession(graph.extractOutputs(names), { optimization: 'disabled' }, (session) =>
    session.run(feed),
  );
  for (const name of names) graph.replace(graph.value(name), graph.constant(Tensor.of(found[name])));
  graph.prune();
}

/** A copy that takes only the sizes of this feed, so that every shape in it is fixed. */
export async function fixShapesToFeed(source: Graph, feed: Feed): Promise<Graph> {
  const graph = source.clone();
  await holdDurations(graph, feed);
  for (const input of graph.inputs) {
    input.sampleDims = feed[input.name].dims;
    input.declared = { type: input.declared?.type, dims: [...input.sampleDims] };
  }
  for (const output of graph.outputs)
    output.declared = { type: output.declared?.type, origin: output.type ? undefined : output.declared?.origin };
  for (const value of graph.values()) if (value.producer) value.sampleDims = undefined;
  await recordShapes(graph, feed);
  // An estimate may go by a size that was only seen, unless it depends on the values.
  const varying = findDataDependentShapeNodes(graph, true);
  for (const value of graph.values())
    if (value.producer && !varying.has(value.producer)) value.dims = value.sampleDims ?? value.dims;
  return graph;
}
