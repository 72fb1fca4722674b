/** One yes-or-no choice. It is an index into a solution, and a vertex of the graph that is cut. */
export type Variable = number & { readonly kind: 'variable' };

export const toVariable = (index: number): Variable => index as Variable;

/** The two constants, which are the sink and the source of the cut. */
export const NEVER = toVariable(0);
export const ALWAYS = toVariable(1);

/** A cost that is paid where `when` is true and `unless` is false. It is an edge from the first to the second. */
export interface Penalty {
  when: Variable;
  unless: Variable;
  cost: number;
}

/** A flow network, with each edge's reverse at the index beside it. */
class Network {
  readonly first: Int32Array;
  readonly next: number[] = [];
  readonly to: number[] = [];
  readonly room: number[] = [];

  constructor(readonly size: number) {
    this.first = new Int32Array(size).fill(-1);
  }

  link(from: number, to: number, room: number): void {
    this.next.push(this.first[from]);
    this.first[from] = this.to.push(to) - 1;
    this.room.push(room);
  }

  /** Each variable's distance from the source over edges with room, or -1. */
  levels(): Int32Array {
    const levels = new Int32Array(this.size).fill(-1);
    levels[ALWAYS] = 0;
    const queue: number[] = [ALWAYS];
    for (const from of queue) {
      for (let edge = this.first[from]; edge >= 0; edge = this.next[edge]) {
        if (this.room[edge] <= 0 || levels[this.to[edge]] >= 0) continue;
        levels[this.to[edge]] = levels[from] + 1;
        queue.push(this.to[edge]);
      }
    }
    return levels;
  }

  /** Fills every shortest path. Iterative, since paths are longer than the call stack is deep. */
  saturate(levels: Int32Array): void {
    const { to, room, next } = this;
    const untried = this.first.slice();
    const path: number[] = [];
    for (;;) {
      const at = path.length ? to[path[path.length - 1]] : ALWAYS;
      if (at === NEVER) {
        const flow = path.reduce((least, edge) => Math.min(least, room[edge]), Infinity);
        for (const edge of path) {
          room[edge] -= flow;
          room[edge ^ 1] += flow;
        }
        path.length = path.findIndex((edge) => room[edge] <= 0);
        continue;
      }
      while (untried[at] >= 0 && (room[untried[at]] <= 0 || levels[to[untried[at]]] !== levels[at] + 1))
        untried[at] = next[untried[at]];
      if (untried[at] >= 0) {
        path.push(untried[at]);
        continue;
      }
      if (at === ALWAYS) return;
      levels[at] = -1;
      path.pop();
    }
  }
}

/**
 * The values of `count` variables that pay the least, with as few true as that allows. Penalties of this form make it a
 * minimum cut, which Dinic's method finds exactly.
 */
export function solveMinCut(count: number, penalties: Iterable<Penalty>): boolean[] {
  const network = new Network(count);
  for (const { when, unless, cost } of penalties) {
    if (!(cost > 0) || when === unless || when === NEVER || unless === ALWAYS || (when === ALWAYS && unless === NEVER))
      continue;
    network.link(when, unless, cost);
    network.link(unless, when, 0);
  }
  let levels = network.levels();
  for (; levels[NEVER] >= 0; levels = network.levels()) network.saturate(levels);
  return Array.from(levels, (level) => level >= 0);
}
