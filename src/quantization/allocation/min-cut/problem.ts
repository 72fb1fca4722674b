import type { Node } from '../../../ir/graph/node.js';
import { ALWAYS, NEVER, type Variable, variableAt } from './min-cut.js';

/** A pass over one tensor that spares an error, at a cost in time. The solver takes it where the error is dearer. */
export interface Remedy {
  tensor: string;
  scaling: 'channels' | 'rows';
  time: number;
}

/** One cause of time or of error. */
export interface Cost {
  name:
    | 'float kernel'
    | 'integer kernel'
    | 'rounded weights'
    | 'rounded tensor'
    | 'uneven channels'
    | 'uneven rows'
    | 'quantize'
    | 'dequantize'
    | 'change of layout'
    | 'constraint';
  /** In nanoseconds. */
  time?: number;
  /** What it adds to the squared error of the outputs, as a share of their signal. */
  error?: number;
  remedy?: Remedy;
  /** The layer that the error counts toward. */
  layer?: string;
}

/** A cost that a plan has where `when` is true and `unless` is false. Only terms of this form make a minimum cut. */
export interface Term extends Cost {
  when: Variable;
  unless: Variable;
  time: number;
  error: number;
}

/** Which nodes run in integers, as yes-or-no variables and the costs that depend on them. */
export class Problem {
  variables = 2;
  /** True where the node runs in integers. A node that has no variable can only run in float. */
  readonly variableOf = new Map<Node, Variable>();
  readonly terms: Term[] = [];
  /** For each layer, the error of storing its weights as int8 while it runs in float. */
  readonly storageErrors = new Map<Node, number>();

  newVariable(): Variable {
    return variableAt(this.variables++);
  }

  inIntegers(node: Node | undefined): Variable {
    return (node && this.variableOf.get(node)) ?? NEVER;
  }

  /** Paid at a border, where the first is true and the second is not. */
  payAtBorder(when: Variable, unless: Variable, cost: Cost): void {
    this.terms.push({ when, unless, time: 0, error: 0, ...cost });
  }

  payIf(variable: Variable, cost: Cost): void {
    this.payAtBorder(variable, NEVER, cost);
  }

  payUnless(variable: Variable, cost: Cost): void {
    this.payAtBorder(ALWAYS, variable, cost);
  }

  /** No plan may have the first true and the second false. */
  imply(first: Variable, second: Variable): void {
    this.payAtBorder(first, second, { name: 'constraint', time: Infinity });
  }

  /** It is only forced to be true, so use it as the `when` of a cost, which then keeps it false where it may be. */
  anyOf(variables: readonly Variable[]): Variable {
    return this.#joined(variables, ALWAYS, (member, any) => this.imply(member, any));
  }

  /** It is only forced to be false, so use it as the `unless` of a cost. */
  allOf(variables: readonly Variable[]): Variable {
    return this.#joined(variables, NEVER, (member, all) => this.imply(all, member));
  }

  #joined(
    variables: readonly Variable[],
    decisive: Variable,
    tie: (member: Variable, joined: Variable) => void,
  ): Variable {
    const neutral = decisive === ALWAYS ? NEVER : ALWAYS;
    const distinct = [...new Set(variables)].filter((variable) => variable !== neutral);
    if (distinct.includes(decisive)) return decisive;
    if (distinct.length < 2) return distinct[0] ?? neutral;
    const joined = this.newVariable();
    for (const member of distinct) tie(member, joined);
    return joined;
  }
}
