import type { Node } from '../../graph/node.js';
import { ALWAYS, NEVER } from './min-cut.js';

/** A time and an error that a plan has where `when` is true and `unless` is false. */
export interface Term {
  when: number;
  unless: number;
  time: number;
  error: number;
  /** A pass over this tensor, which spares the error and takes this long. */
  remedy?: { tensor: string; scaling: 'channels' | 'rows'; time: number };
  /** The layer whose error this is. */
  layer?: string;
}

/** Which nodes run in integers, as a choice of variables: true is integers. */
export class Problem {
  variables = 2;
  readonly variableOf = new Map<Node, number>();
  readonly terms: Term[] = [];
  /** For each layer, the error of storing its weights as int8 while it runs in float. */
  readonly storageErrors = new Map<Node, number>();

  add(when: number, unless: number, term: Partial<Term>): void {
    this.terms.push({ when, unless, time: 0, error: 0, ...term });
  }

  integer(node: Node | undefined): number {
    return (node && this.variableOf.get(node)) ?? NEVER;
  }

  /** A variable that is true if any of these is, or only if all are. */
  joined(variables: readonly number[], kind: 'any' | 'all'): number {
    const [decisive, neutral] = kind === 'any' ? [ALWAYS, NEVER] : [NEVER, ALWAYS];
    const distinct = [...new Set(variables)].filter((variable) => variable !== neutral);
    if (distinct.includes(decisive)) return decisive;
    if (distinct.length < 2) return distinct[0] ?? neutral;
    const joined = this.variables++;
    for (const variable of distinct)
      this.add(kind === 'any' ? variable : joined, kind === 'any' ? joined : variable, { time: Infinity });
    return joined;
  }
}
