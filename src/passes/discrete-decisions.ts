import type { Feed } from '../backends/runtime/session.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Node, Value } from '../ir/graph/node.js';
import { DISCONTINUOUS_OPS } from '../ir/operators.js';

/**
 * Reordered float arithmetic may flip a near tie, and all that follows it. So a check hands the original's decisions to
 * the rewritten graph, and compares what each was decided from.
 */

const nameFor = ({ sourceId }: Node, part: string | number): string => `<decision ${sourceId} ${part}>`;

function decisionsIn(graph: Graph): Node[] {
  return graph.nodes().filter((node) => node.isStandardDomain && DISCONTINUOUS_OPS.has(node.type) && node.sourceId);
}

function expose(graph: Graph, value: Value, name: string): void {
  const copy = graph.add('Identity', [value]);
  copy.setOutput(0, graph.define(name));
  graph.addOutput(copy.output);
}

function exposeGrounds(graph: Graph, node: Node): void {
  for (const [index, value] of node.inputs.entries()) if (value?.producer) expose(graph, value, nameFor(node, index));
}

/** A copy that also gives each decision, and its grounds. */
export function withDecisionOutputs(source: Graph): Graph {
  const graph = source.clone();
  for (const node of decisionsIn(graph)) {
    exposeGrounds(graph, node);
    expose(graph, node.results[node.results.length - 1], nameFor(node, 'made'));
  }
  return graph;
}

/** A copy that gives the grounds of each decision, and takes those in `made` as inputs. */
export function withDecisionInputs(source: Graph, made: Feed): Graph {
  const graph = source.clone();
  for (const node of decisionsIn(graph)) {
    const name = nameFor(node, 'made');
    const result = node.results[node.results.length - 1];
    if (!made[name] || made[name].type !== result.type) continue;
    exposeGrounds(graph, node);
    graph.replace(result, graph.op('Identity', [graph.addInput(name, { type: result.type })]));
  }
  return graph;
}
