/**
 * Runs a graph as a chain of *sections*: ranges of consecutive nodes, each with its own ONNX Runtime session.
 *
 * The runtime's load time grows with the square of the node count, so a graph with thousands of nodes added to collect
 * calibration statistics loads far faster in sections. Splitting also lets the caller control the order of execution,
 * and with it the peak memory.
 */

import { sum } from '../../common/math.js';
import { observedElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { prepareForSession } from './prepare-for-session.js';
import { closeAll, type OpenRunner, openSession, openSessions, type Runner, type SessionOptions } from './session.js';

/**
 * The number of nodes after which a section normally ends. Up to this size, the quadratic part of the load time is
 * negligible.
 */
const DEFAULT_SECTION_NODES = 2000;
/**
 * The number of nodes in a section if the graph has over twice `DEFAULT_SECTION_NODES`. Graphs that large load fastest
 * in small sections.
 */
const SMALL_SECTION_NODES = 500;

/**
 * Makes the runtime compute a section's outputs in their order, so that it can free each tensor once its readers have
 * run.
 *
 * The runtime schedules the dependencies of the last node first, then those of the node before it, and so on. So this
 * appends a one-input Sum, which is a copy, to each float32 output that the section itself does not read, in reverse
 * order. Otherwise all the tensors would be held at once.
 */
function forceOutputOrder(section: Graph): Graph {
  for (const output of section.outputs.toReversed()) {
    if (output.type === 'float32' && !output.consumers.size)
      section.insertAfterProducer(output, (raw) => section.op('Sum', [raw]), `${output.name}_raw`);
  }
  return section;
}

/** Estimates the memory of a node's constants and outputs, taking the outputs to be float32. */
function estimateNodeBytes(node: Node): number {
  const constantBytes = sum(node.operands.map(({ constant }) => constant?.byteLength ?? 0));
  return constantBytes + Float32Array.BYTES_PER_ELEMENT * sum(node.results.map(observedElementCount));
}

/**
 * Splits a graph into sections that run one after another, each on the outputs of the earlier ones.
 *
 * @param order All the graph's nodes, in a topological order.
 * @param maxBytes A section also ends once its constants and activations take this much memory.
 */
export function splitIntoSections(graph: Graph, order: readonly Node[], maxBytes = Infinity): Graph[] {
  inferShapes(graph);
  const graphOutputs = new Set(graph.outputs);
  const placed = new Set<Node>();
  const isNeededLater = (value: Value): boolean =>
    graphOutputs.has(value) || [...value.consumers].some((reader) => !placed.has(reader));
  const sectionLength = order.length > 2 * DEFAULT_SECTION_NODES ? SMALL_SECTION_NODES : DEFAULT_SECTION_NODES;
  const sections: Graph[] = [];
  let sectionNodes: Node[] = [];
  let sectionBytes = 0;

  for (const node of order) {
    sectionNodes.push(node);
    placed.add(node);
    sectionBytes += estimateNodeBytes(node);
    const isLastNode = placed.size === order.length;
    const hasRoom = sectionNodes.length % sectionLength !== 0 && sectionBytes < maxBytes;
    if (hasRoom && !isLastNode) continue;
    const sectionOutputs = sectionNodes.flatMap(({ results }) => results).filter(isNeededLater);
    // Only a tensor of a known numeric type can pass between sessions. If another kind of value is live, the section
    // goes on.
    if (!isLastNode && sectionOutputs.some(({ type }) => !type)) continue;
    sections.push(forceOutputOrder(graph.extractNodes(sectionNodes, sectionOutputs)));
    sectionNodes = [];
    sectionBytes = 0;
  }
  return sections;
}

interface SectionedSessionOptions extends Pick<SessionOptions, 'releaseMemory'> {
  /** Returns the order in which the nodes should run. The runtime follows it approximately. */
  orderNodes?: (graph: Graph) => Node[];
}

/**
 * Opens a graph of any size, like `openSession`, in sections if it is large or `orderNodes` is given. A layer at the
 * edge of a section may not fuse with its neighbors, so the result must not be used to measure latency.
 * `releaseMemory` turns the runtime's memory arena off. The caller must close the returned runner.
 */
export async function openSectionedSession(
  source: Graph,
  { orderNodes, releaseMemory }: SectionedSessionOptions = {},
): Promise<OpenRunner> {
  if (!orderNodes && source.nodes().length <= DEFAULT_SECTION_NODES) return openSession(source, { releaseMemory });
  const graph = prepareForSession(source).clone();
  const outputNames = graph.outputs.map(({ name }) => name);
  const sections = splitIntoSections(graph, orderNodes?.(graph) ?? graph.nodes());
  const sessions = await openSessions(sections, { releaseMemory });
  return {
    close: () => closeAll(sessions),
    async run(runInputs) {
      const values = { ...runInputs };
      for (const session of sessions) Object.assign(values, await session.run(values));
      return Object.fromEntries(outputNames.filter((name) => values[name]).map((name) => [name, values[name]]));
    },
  };
}

/** Opens a sectioned session, passes it to `work`, and closes it afterwards. */
export async function withSectionedSession<T>(
  source: Graph,
  work: (session: Runner) => Promise<T>,
  orderNodes?: SectionedSessionOptions['orderNodes'],
): Promise<T> {
  const session = await openSectionedSession(source, { orderNodes });
  try {
    return await work(session);
  } finally {
    await session.close();
  }
}
