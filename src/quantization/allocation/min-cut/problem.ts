/**
 * The choice between two precisions for a graph's nodes, as boolean variables and the costs that depend on them.
 *
 * Every cost applies when one variable is true and another is false. Costs of that form are the edges of a graph, so
 * the cheapest assignment is a minimum cut. `ALWAYS` and `NEVER` are the constants true and false.
 */
import type { LayerConfig } from '../../../common/api/plan.js';
import type { Node } from '../../../ir/graph/node.js';
import { ALWAYS, NEVER, toVariable, type Variable } from './min-cut.js';

/**
 * An optional run-time scaling of a tensor before it is quantized, which removes an error and takes extra time. The
 * solver minimizes time + λ · error, where λ sets the trade-off, so it uses the scaling if the extra time is less than
 * λ · the removed error.
 */
export interface Rescaling {
  /** The tensor's name. */
  tensorName: string;
  /** `channels` is one constant scale per channel. `rows` is one scale per token, computed at run time. */
  granularity: 'channels' | 'rows';
  /** The time that it takes, in nanoseconds. */
  time: number;
}

/** One way to run some layers other than with static quantization, with its predicted time and error. */
export interface LayerOption {
  /** The layers' configuration. Absent if they compute in float. */
  config?: LayerConfig;
  /** The time, in nanoseconds. */
  time: number;
  error: number;
}

/** One source of time or of error. */
export interface Cost {
  /**
   * The kind of cost, for the log. A 'constraint' is an infinite cost that forbids an assignment. An imbalance is the
   * extra error of using one scale for channels or tokens of unlike ranges.
   */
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
  /** The added time, in nanoseconds. */
  time?: number;
  /** The added squared error of the model's outputs, as a fraction of their squared signal. */
  error?: number;
  /** A way to trade this cost's error for time. */
  rescaling?: Rescaling;
  /** For a float kernel: the nodes that it runs. */
  nodes?: readonly Node[];
  /** The alternatives to that kernel, of which the solver takes the cheapest in its place. */
  options?: readonly LayerOption[];
  /** The name of the layer under which the report and the log list this error. */
  layerLabel?: string;
}

/** A cost that applies if `when` is true and `unless` is false. */
export interface CostTerm extends Cost {
  when: Variable;
  unless: Variable;
  time: number;
  error: number;
}

/**
 * A set of boolean variables and cost terms. A node's variable is true for the lower of two precisions. On a CPU the
 * precisions are int8 and float, and on Qualcomm's HTP NPU they are 8-bit and 16-bit integers.
 */
export class MinCutProblem {
  /** The number of variables. The first two are `NEVER` and `ALWAYS`. */
  variableCount = 2;
  /** The variable of each node that can run in the lower precision. Nodes that are fused share one. */
  readonly nodeVariables = new Map<Node, Variable>();
  terms: CostTerm[] = [];
  /** The variables that `fix` has given a value. */
  readonly fixedVariables = new Map<Variable, boolean>();
  /**
   * The error of storing each layer's weights as int8 while it runs in float. These errors do not affect the cut. They
   * decide afterwards which float layers get int8 weights.
   */
  readonly weightOnlyErrors = new Map<Node, number>();

  /** Returns a copy, to which terms can be added without changing this problem. */
  clone(): MinCutProblem {
    const { variableCount, nodeVariables, weightOnlyErrors } = this;
    const copy = Object.assign(new MinCutProblem(), {
      variableCount,
      nodeVariables,
      weightOnlyErrors,
      terms: [...this.terms],
    });
    for (const [variable, value] of this.fixedVariables) copy.fixedVariables.set(variable, value);
    return copy;
  }

  /** Requires a variable to have a value, unless it has been given one already. */
  fix(variable: Variable, value: boolean): void {
    if (this.fixedVariables.has(variable)) return;
    this.fixedVariables.set(variable, value);
    if (value) this.addImplication(ALWAYS, variable);
    else this.addImplication(variable, NEVER);
  }

  /** Ties the variables of some nodes together, and replaces their float kernels with the cheapest of these options. */
  offerOptions(nodes: readonly Node[], options: readonly LayerOption[]): void {
    const [first, ...others] = nodes.map((node) => this.variableFor(node));
    for (const other of others) {
      this.addImplication(first, other);
      this.addImplication(other, first);
    }
    this.terms = this.terms.filter((term) => !term.nodes?.some((node) => nodes.includes(node)));
    this.addCostUnless(first, { name: 'float kernel', nodes, options });
  }

  newVariable(): Variable {
    return toVariable(this.variableCount++);
  }

  /** Returns a node's variable, or `NEVER` if it has none. */
  variableFor(node: Node | undefined): Variable {
    return (node && this.nodeVariables.get(node)) ?? NEVER;
  }

  /** Adds a cost that applies if `when` is true and `unless` is false, as at a boundary between the two precisions. */
  addBoundaryCost(when: Variable, unless: Variable, cost: Cost): void {
    this.terms.push({ when, unless, time: 0, error: 0, ...cost });
  }

  /** Adds a cost that applies if the variable is true. */
  addCostIf(variable: Variable, cost: Cost): void {
    this.addBoundaryCost(variable, NEVER, cost);
  }

  /** Adds a cost that applies if the variable is false. */
  addCostUnless(variable: Variable, cost: Cost): void {
    this.addBoundaryCost(ALWAYS, variable, cost);
  }

  /** Requires `conclusion` to be true whenever `premise` is. */
  addImplication(premise: Variable, conclusion: Variable): void {
    this.addBoundaryCost(premise, conclusion, { name: 'constraint', time: Infinity });
  }

  /**
   * Returns the logical OR of some variables. Use the result only as the `when` of a cost: the result is forced to be
   * true if any of `variables` is true, and otherwise only that cost keeps it false.
   */
  anyOf(variables: readonly Variable[]): Variable {
    return this.#combine(variables, ALWAYS, (member, any) => this.addImplication(member, any));
  }

  /**
   * Returns the logical AND of some variables. Use the result only as the `unless` of a cost: the result is forced to
   * be false if any of `variables` is false, and otherwise only that cost keeps it true.
   */
  allOf(variables: readonly Variable[]): Variable {
    return this.#combine(variables, NEVER, (member, all) => this.addImplication(all, member));
  }

  /**
   * Returns the OR or the AND of some variables, and creates a new variable only if no existing one will do.
   *
   * @param absorbing The constant that decides the result by itself: true for OR, and false for AND.
   * @param constrain Links one of the variables to the new one.
   */
  #combine(
    variables: readonly Variable[],
    absorbing: Variable,
    constrain: (member: Variable, combined: Variable) => void,
  ): Variable {
    const neutral = absorbing === ALWAYS ? NEVER : ALWAYS;
    const members = [...new Set(variables)].filter((variable) => variable !== neutral);
    if (members.includes(absorbing)) return absorbing;
    if (members.length < 2) return members[0] ?? neutral;
    const combined = this.newVariable();
    for (const member of members) constrain(member, combined);
    return combined;
  }
}
