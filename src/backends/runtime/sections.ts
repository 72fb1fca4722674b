import { sum } from '../../common/math.js';
import { sampleElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { prepareForSession } from './prepare-for-session.js';
import { closeAll, type OpenRunner, openSession, openSessions, type Session, type SessionOptions } from './session.js';

/** The time to load a graph grows with the square of its nodes. Up to here that hardly shows. */
const MOST_NODES = 2000;
/** A graph of several times that loads soonest in sections of about this many. */
const SECTION_NODES = 500;

/**
 * The runtime computes what its last node needs first, then what the one before it needs, and so on. With a closing
 * node for each output, the earliest last, a tensor is freed as soon as it has been read. Otherwise all are held at once.
 */
function inOrderOfOutputs(section: Graph): Graph {
  for (const output of section.outputs.toReversed()) {
    if (output.type === 'float32' && !output.consumers.size)
      section.insertAfterProducer(output, (raw) => section.op('Sum', [raw]), `${output.name}_raw`);
  }
  return section;
}

/** Graphs to run one after another, each on the results of those before it. One also ends once it holds `mostBytes`. */
export function splitIntoSections(graph: Graph, order: readonly Node[], mostBytes = Infinity): Graph[] {
  inferShapes(graph);
  const outputs = new Set(graph.outputs);
  const done = new Set<Node>();
  const isNeeded = (value: Value): boolean =>
    outputs.has(value) || [...value.consumers].some((reader) => !done.has(reader));
  const sections: Graph[] = [];
  const length = order.length > 2 * MOST_NODES ? SECTION_NODES : MOST_NODES;
  let nodes: Node[] = [];
  let bytes = 0;

  for (const node of order) {
    nodes.push(node);
    done.add(node);
    const last = done.size === order.length;
    bytes +=
      sum(node.operands.map(({ constant }) => constant?.byteLength ?? 0)) +
      4 * sum(node.results.map(sampleElementCount));
    if (nodes.length % length && bytes < mostBytes && !last) continue;
    const results = nodes.flatMap((made) => made.results).filter(isNeeded);
    // Only a numeric tensor can pass from one session to the next.
    if (!last && results.some(({ type }) => !type)) continue;
    sections.push(inOrderOfOutputs(graph.extractNodes(nodes, results)));
    nodes = [];
    bytes = 0;
  }
  return sections;
}

interface Opening extends Pick<SessionOptions, 'releaseMemory'> {
  orderNodes?: (graph: Graph) => Node[];
}

/**
 * As `openSession`, for our own use of a graph of any size. The nodes run about in the order given. A layer at the
 * edge of a section may not fuse, so this is no way to time a model.
 */
export async function openSectionedSession(
  source: Graph,
  { orderNodes: orderOf, releaseMemory: lean }: Opening = {},
): Promise<OpenRunner> {
  if (!orderOf && source.nodes().length <= MOST_NODES) return openSession(source, { releaseMemory: lean });
  const graph = prepareForSession(source).clone();
  const names = graph.outputs.map(({ name }) => name);
  const sessions = await openSessions(splitIntoSections(graph, orderOf?.(graph) ?? graph.nodes()), {
    releaseMemory: lean,
  });
  return {
    close: () => closeAll(sessions),
    async run(feed) {
      const values = { ...feed };
      for (const session of sessions) Object.assign(values, await session.run(values));
      return Object.fromEntries(names.flatMap((name) => (values[name] ? [[name, values[name]]] : [])));
    },
  };
}

export async function withSectionedSession<T>(
  source: Graph,
  work: (session: Pick<Session, 'run'>) => Promise<T>,
  orderOf?: Opening['orderNodes'],
): Promise<T> {
  const session = await openSectionedSession(source, { orderNodes: orderOf });
  try {
    return await work(session);
  } finally {
    await session.close();
  }
}
