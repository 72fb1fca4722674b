import type { Node } from '../../../ir/graph/node.js';
import { ALWAYS, NEVER, toVariable, type Variable } from './min-cut.js';

/** A pass over one tensor that spares an error, at a cost in time. The solver takes it where the error is dearer. */
export interface Rescaling {
  tensor: string;
  granularity: 'channels' | 'rows';
  time: number;
}

/** One cause of time or of error. */
export interface Cost {
  name:
    | 'float kernel'
    | 'integer kernel'
    | 'weight rounding'
    | 'activation rounding'
    | 'channel imbalance'
    | 'token imbalance'
    | 'quantize'
    | 'dequantize'
    | 'layout conversion'
    | 'constraint';
  /** In nanoseconds. */
  time?: number;
  /** What it adds to the squared error of the outputs, as a share of their signal. */
  error?: number;
  rescaling?: Rescaling;
  /** The layer that the error counts toward. */
  layer?: string;
}

/** A cost that a plan has where `when` is true and `unless` is false. Only terms of this form make a minimum cut. */
export interface CostTerm extends Cost {
  when: Variable;
  unless: Variable;
  time: number;
  error: number;
}

/** Which nodes run in integers, as yes-or-no variables and the costs that depend on them. */
export class MinCutProblem {
  variableCount = 2;
  /** True where the node runs in integers. A node that has no variable can only run in float. */
  readonly nodeVariables = new Map<Node, Variable>();
  readonly terms: CostTerm[] = [];
  /** For each layer, the error of storing its weights as int8 while it runs in float. */
  readonly weightOnlyErrors = new Map<Node, number>();

  newVariable(): Variable {
    return toVariable(this.variableCount++);
  }

  variableFor(node: Node | undefined): Variable {
    return (node && this.nodeVariables.get(node)) ?? NEVER;
  }

  /** Paid at a border, where the first is true and the second is not. */
  addBoundaryCost(when: Variable, unless: Variable, cost: Cost): void {
    this.terms.push({ when, unless, time: 0, error: 0, ...cost });
  }

  addCostIf(variable: Variable, cost: Cost): void {
    this.addBoundaryCost(variable, NEVER, cost);
  }

  addCostUnless(variable: Variable, cost: Cost): void {
    this.addBoundaryCost(ALWAYS, variable, cost);
  }

  /** No plan may have the first true and the second false. */
  addImplication(first: Variable, second: Variable): void {
    this.addBoundaryCost(first, second, { name: 'constraint', time: Infinity });
  }

  /** It is only forced to be true, so use it as the `when` of a cost, which then keeps it false where it may be. */
  anyOf(variables: readonly Variable[]): Variable {
    return this.#joined(variables, ALWAYS, (member, any) => this.addImplication(member, any));
  }

  /** It is only forced to be false, so use it as the `unless` of a cost. */
  allOf(variables: readonly Variable[]): Variable {
    return this.#joined(variables, NEVER, (member, all) => this.addImplication(all, member));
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
