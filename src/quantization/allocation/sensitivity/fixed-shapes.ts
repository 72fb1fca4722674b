/**
 * Specializes a graph to the input sizes of one sample, for steps that need static shapes, such as the backward pass.
 *
 * A value's `dims` are its shape for every input that the graph accepts. Its `observedDims` are its shape on one sample.
 * A *feed* is the input tensors of one sample, by name.
 */
import { type NamedTensors, withSession } from '../../../backends/runtime/session.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { findDurationRoundings } from '../../../ir/shapes/durations.js';
import { recordShapes } from '../../../passes/record-shapes.js';

/** Operators whose output shape depends on their input's values. */
const DATA_DEPENDENT_SHAPE_OPS = new Set(['NonMaxSuppression', 'NonZero', 'Compress', 'Unique']);

/**
 * Returns the nodes whose output shapes may depend on the input's values, and all nodes downstream of them. The set's
 * type admits undefined only so that callers can look up a value's optional `producer`.
 *
 * @param includeSubgraphNodes Whether nodes with subgraphs, such as If and Loop, are assumed to have such shapes.
 */
export function findDataDependentShapeNodes(graph: Graph, includeSubgraphNodes: boolean): Set<Node | undefined> {
  const dependentNodes = new Set<Node | undefined>();
  for (const node of graph.nodes()) {
    const isDependent = DATA_DEPENDENT_SHAPE_OPS.has(node.type) || (includeSubgraphNodes && node.mayHaveSubgraphs);
    if (isDependent || node.operands.some(({ producer }) => dependentNodes.has(producer))) dependentNodes.add(node);
  }
  return dependentNodes;
}

/**
 * Replaces a text-to-speech model's predicted phoneme durations with their values on one feed, which fixes all later
 * shapes.
 */
async function freezeDurations(graph: Graph, feed: NamedTensors): Promise<void> {
  // These nodes round the durations to whole frames. A node's id is the name of its first output.
  const names = findDurationRoundings(graph).map(({ id }) => id);
  if (!names.length) return;
  const durations = await withSession(graph.extractOutputs(names), { optimization: 'disabled' }, (session) =>
    session.run(feed),
  );
  for (const name of names) graph.replace(graph.value(name), graph.constant(Tensor.of(durations[name])));
  graph.prune();
}

/**
 * Returns a copy of a graph that accepts only the input shapes of `feed`. All its shapes are static, except
 * data-dependent ones.
 */
export async function fixShapesToFeed(source: Graph, feed: NamedTensors): Promise<Graph> {
  const graph = source.clone();
  await freezeDurations(graph, feed);
  for (const input of graph.inputs) {
    input.observedDims = feed[input.name].dims;
    input.declared = { type: input.declared?.type, dims: [...input.observedDims] };
  }
  // The outputs' declared shapes may no longer hold. A non-tensor output, such as a sequence, keeps `origin`, which is
  // its declaration in the model file.
  for (const output of graph.outputs) {
    output.declared = { type: output.declared?.type, origin: output.type ? undefined : output.declared?.origin };
  }
  for (const value of graph.values()) {
    if (value.producer) value.observedDims = undefined;
  }
  await recordShapes(graph, feed);

  // With fixed inputs, a shape that was observed once holds for every feed, unless it depends on the values.
  const dependentNodes = findDataDependentShapeNodes(graph, true);
  for (const value of graph.values()) {
    if (value.producer && !dependentNodes.has(value.producer)) value.dims = value.observedDims ?? value.dims;
  }
  return graph;
}
