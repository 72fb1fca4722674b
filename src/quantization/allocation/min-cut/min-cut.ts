/**
 * Minimizes a sum of pairwise penalties over boolean variables, exactly, as a minimum s-t cut.
 *
 * Each variable is a vertex, and is true if it ends up on the source's side. A penalty for "a is true and b is false"
 * is an edge from a to b, which is cut in exactly that case. By the max-flow min-cut theorem, a maximum flow yields the
 * cheapest cut. The flow is found with Dinic's algorithm (Dinitz, 1970), which repeatedly saturates all shortest
 * augmenting paths.
 */

/** A boolean variable: an index into an assignment, and a vertex of the flow network. */
export type Variable = number & { readonly kind: 'variable' };

/** Returns the variable with this index. */
export const toVariable = (index: number): Variable => index as Variable;

/** The constant false, which is the sink of the network. */
export const NEVER = toVariable(0);
/** The constant true, which is the source of the network. */
export const ALWAYS = toVariable(1);

/** A cost that applies if `when` is true and `unless` is false. */
export interface Penalty {
  when: Variable;
  unless: Variable;
  cost: number;
}

/** A residual flow network. Edges are stored in pairs, so the reverse of `edge` is `edge ^ 1`. */
class FlowNetwork {
  /** The start of each vertex's linked list of outgoing edges, or -1 if it has none. */
  readonly firstEdge: Int32Array;
  /** The next edge in the same list, or -1 at its end. */
  readonly nextEdge: number[] = [];
  /** The vertex that each edge leads to. */
  readonly edgeTarget: number[] = [];
  /** The capacity that each edge has left. */
  readonly residual: number[] = [];

  constructor(readonly vertexCount: number) {
    this.firstEdge = new Int32Array(vertexCount).fill(-1);
  }

  /** Adds an edge, and its reverse with no capacity. */
  addEdge(from: number, to: number, capacity: number): void {
    this.#appendEdge(from, to, capacity);
    this.#appendEdge(to, from, 0);
  }

  #appendEdge(from: number, to: number, capacity: number): void {
    this.nextEdge.push(this.firstEdge[from]);
    this.firstEdge[from] = this.edgeTarget.length;
    this.edgeTarget.push(to);
    this.residual.push(capacity);
  }

  /** Returns each vertex's distance from the source over edges with capacity left, or -1 if it cannot be reached. */
  computeLevels(): Int32Array {
    const levels = new Int32Array(this.vertexCount).fill(-1);
    levels[ALWAYS] = 0;
    const queue: number[] = [ALWAYS];
    for (const vertex of queue) {
      for (let edge = this.firstEdge[vertex]; edge >= 0; edge = this.nextEdge[edge]) {
        const neighbour = this.edgeTarget[edge];
        if (this.residual[edge] <= 0 || levels[neighbour] >= 0) continue;
        levels[neighbour] = levels[vertex] + 1;
        queue.push(neighbour);
      }
    }
    return levels;
  }

  /**
   * Saturates every shortest path from the source to the sink, and overwrites `levels` as it goes. The depth-first
   * search is iterative, because paths can be longer than the call stack is deep.
   */
  pushBlockingFlow(levels: Int32Array): void {
    const { edgeTarget, residual, nextEdge } = this;
    // The first edge of each vertex that has not been ruled out.
    const currentEdge = this.firstEdge.slice();
    const path: number[] = [];
    for (;;) {
      const vertex = path.length ? edgeTarget[path[path.length - 1]] : ALWAYS;

      // At the sink: augment along the path, and retreat to just before its first saturated edge.
      if (vertex === NEVER) {
        const flow = path.reduce((bottleneck, edge) => Math.min(bottleneck, residual[edge]), Infinity);
        for (const edge of path) {
          residual[edge] -= flow;
          residual[edge ^ 1] += flow;
        }
        path.length = path.findIndex((edge) => residual[edge] <= 0);
        continue;
      }

      // Advance along an edge that has capacity left and leads to the next level.
      let edge = currentEdge[vertex];
      while (edge >= 0 && (residual[edge] <= 0 || levels[edgeTarget[edge]] !== levels[vertex] + 1))
        edge = nextEdge[edge];
      currentEdge[vertex] = edge;
      if (edge >= 0) {
        path.push(edge);
        continue;
      }

      // At a dead end: remove the vertex from the level graph, and retreat.
      if (vertex === ALWAYS) return;
      levels[vertex] = -1;
      path.pop();
    }
  }
}

/**
 * Returns the assignment with the lowest total penalty. Among equally cheap ones, it has the fewest true variables.
 *
 * @param variableCount The number of variables, including `NEVER` and `ALWAYS`.
 */
export function solveMinCut(variableCount: number, penalties: Iterable<Penalty>): boolean[] {
  const network = new FlowNetwork(variableCount);
  for (const { when, unless, cost } of penalties) {
    const neverApplies = when === unless || when === NEVER || unless === ALWAYS;
    const alwaysApplies = when === ALWAYS && unless === NEVER;
    if (cost > 0 && !neverApplies && !alwaysApplies) network.addEdge(when, unless, cost);
  }

  let levels = network.computeLevels();
  while (levels[NEVER] >= 0) {
    network.pushBlockingFlow(levels);
    levels = network.computeLevels();
  }
  // The true variables are those that the source still reaches.
  return Array.from(levels, (level) => level >= 0);
}
