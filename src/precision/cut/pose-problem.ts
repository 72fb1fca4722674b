import { asAffine } from '../../graph/affine.js';
import { seenSize } from '../../graph/dims.js';
import type { Graph } from '../../graph/graph.js';
import { asLayer, isDepthwise } from '../../graph/layer.js';
import type { Node, Value } from '../../graph/node.js';
import { sharedWeights } from '../../graph/shared-weights.js';
import { asGate, asSimpleGate } from '../../plan/gates.js';
import { activationAfter } from '../../plan/region.js';
import { sum } from '../../support/math.js';
import { type CostTable, type Kernel, priceOf } from '../../targets/costs.js';
import {
  beforeLastLayer,
  dataInputs,
  hasTokenRows,
  isNegativePart,
  isRectifier,
  POOLS,
  REARRANGERS,
  readersOf,
  WEIGHTED,
} from '../../targets/operators.js';
import { floatCost, helperCost, integerCost } from '../estimates/node-costs.js';
import { roundingError, weightError } from '../estimates/noise.js';
import type { Survey } from '../survey/survey.js';
import { addLayoutCosts } from './layout-costs.js';
import { ALWAYS, NEVER } from './min-cut.js';
import type { Term } from './problem.js';
import { Problem } from './problem.js';

class ProblemBuilder {
  readonly #powers = new Map<Value, number>();

  constructor(
    private readonly problem: Problem,
    private readonly costs: CostTable,
    private readonly surveyed: Survey,
    /** The layers whose weight is a table too, and so can undo no gains. */
    private readonly tied: ReadonlySet<string>,
  ) {}

  /** The power of the gains that a tensor will get: a half where a dense layer has to undo them. Readers come first. */
  notePower(value: Value): void {
    const powers = readersOf(value).map((reader) => {
      const layer = asLayer(reader);
      if (layer && this.tied.has(reader.id)) return 0;
      if (layer) return isDepthwise(layer) ? 1 : 0.5;
      return Math.min(1, ...reader.results.map((result) => this.#powers.get(result) ?? 1));
    });
    this.#powers.set(
      value,
      /Sigmoid$/.test(value.producer?.type ?? '') ? 0 : powers.reduce((a, b) => Math.min(a, b), 1),
    );
  }

  #errors(value: Value): { scaled: number; extra: number } {
    const tensor = this.surveyed.get(value.name);
    if (!tensor) return { scaled: 0, extra: 0 };
    const scaled = roundingError(tensor, this.#powers.get(value) ?? 0);
    return { scaled, extra: Math.max(0, roundingError(tensor, 0) - scaled) };
  }

  addNode(node: Node, inHead: boolean): void {
    const variable = this.problem.integer(node);
    this.problem.add(ALWAYS, variable, { time: floatCost(node, this.costs) });
    if (variable === NEVER) return;
    this.problem.add(variable, NEVER, { time: integerCost(node, this.costs, inHead) });
    const x = asSimpleGate(node);
    if (x) {
      const remedy = { tensor: x.name, scaling: 'channels' as const, time: helperCost(x, this.costs) };
      this.problem.add(variable, NEVER, {
        error: this.#errors(x).extra + this.#errors(node.output).extra,
        remedy,
        layer: layerBefore(x),
      });
    }
    const layer = asLayer(node);
    const rectifier = activationAfter(node, ['Relu']);
    const [input, output] = [node.input, rectifier?.output ?? node.output].map(({ name }) => this.surveyed.get(name));
    if (!layer || !input || !output) return;
    this.problem.add(variable, NEVER, {
      error: weightError(layer, input, output, this.#powers.get(node.input) ?? 0),
      layer: node.label,
    });
    this.problem.storageErrors.set(node, weightError(layer, input, output, 0));
  }

  /** Two reductions and a Div before the Gemms, and a Mul and an Add after each. */
  #rowScaling(x: Value): Term['remedy'] {
    const pass = (kernel: Kernel, over: Value): number => priceOf(this.costs, kernel, seenSize(over));
    const after = readersOf(x)
      .filter(hasTokenRows)
      .map(({ output }) => 2 * pass('floatArithmetic', output));
    return {
      tensor: x.name,
      scaling: 'rows',
      time: 2 * pass('floatGlobalPool', x) + pass('floatArithmetic', x) + sum(after),
    };
  }

  addBorders(value: Value): void {
    const readers = readersOf(value);
    const { producer, name } = value;
    const values = seenSize(value);
    const price = (kernel: Kernel): number => priceOf(this.costs, kernel, values);
    const reading = readers.map((reader) =>
      dataInputs(reader).includes(value) ? this.problem.integer(reader) : NEVER,
    );
    const someInteger = this.problem.joined(reading, 'any');
    // An integer Gemm can give a float result.
    const written = producer?.type === 'Gemm' ? NEVER : this.problem.integer(producer);
    if (someInteger === NEVER && written === NEVER) return;
    const allInteger = value.pinned && producer ? NEVER : this.problem.joined(reading, 'all');
    const { scaled, extra } = this.#errors(value);
    const layer = layerBefore(value) ?? readers.find(asLayer)?.label;
    const remedy = { tensor: name, scaling: 'channels' as const, time: price('floatArithmetic') };
    const fused = written !== NEVER && producer && (activationAfter(producer, ['Relu']) || isInnerStep(value));

    const leftByRows = this.surveyed.get(name)?.tokens?.leftByRows;
    if (leftByRows !== undefined && written === NEVER) {
      this.problem.add(someInteger, NEVER, { error: leftByRows * scaled, layer });
      this.problem.add(someInteger, NEVER, {
        error: (1 - leftByRows) * scaled,
        remedy: this.#rowScaling(value),
        layer,
      });
    } else if (!producer || keepsGrid(producer)) this.problem.add(someInteger, written, { error: scaled, layer });
    else if (!fused)
      this.problem.add(this.problem.joined([written, someInteger], 'any'), NEVER, { error: scaled, layer });
    this.problem.add(someInteger, written, { time: price('quantize') });
    if (!writesGains(value)) this.problem.add(someInteger, written, { error: extra, remedy, layer });
    this.problem.add(written, allInteger, {
      time: price('dequantize') + (readers.length > 1 ? price('floatCopy') : 0),
    });
    if (value.pinned || !readers.every(asLayer)) this.problem.add(written, allInteger, { error: extra, remedy, layer });
  }
}

/** Between two affine steps, which become one. */
function isInnerStep(value: Value | undefined): boolean {
  return asAffine(value?.producer, 1) !== undefined && asAffine(value?.soleConsumer, 1) !== undefined;
}

function keepsGrid(node: Node): boolean {
  return (
    REARRANGERS.has(node.type) ||
    ['MaxPool', 'Split', 'Slice', 'Gather', 'Resize', 'Concat'].includes(node.type) ||
    (node.type === 'Relu' && !node.input.soleConsumer) ||
    isNegativePart(node)
  );
}

/** Whether a float producer can put gains into the tensor at no cost. */
function writesGains({ producer }: Value): boolean {
  let node = producer;
  while (
    node &&
    (isRectifier(node) || keepsGrid(node) || POOLS.has(node.type) || ['LeakyRelu', 'Add'].includes(node.op)) &&
    !asAffine(node, 1)
  ) {
    if (!node.input.soleConsumer && node.type === 'Reshape') return false;
    node = node.input.producer;
  }
  return asLayer(node) !== undefined || asAffine(node, 1) !== undefined;
}

/** Far enough to pass an activation that is spelled out. */
const MOST_STEPS = 8;

function layerBefore({ producer }: Value): string | undefined {
  let node = producer;
  for (let step = 0; node && step < MOST_STEPS; step++) {
    if (WEIGHTED.has(node.type)) return node.label;
    node = node.operands.find((x) => x.producer)?.producer;
  }
  return undefined;
}

/** A kernel and the activation that it takes in, and all the steps of a gate, share one variable. */
function sharesVariableWith(node: Node): Node[] {
  const gate = asGate(node);
  if (gate) return gate.steps;
  const producer = node.inputs[0]?.producer;
  const fuses =
    isInnerStep(node.inputs[0]) || isRectifier(node) || (node.op === 'LeakyRelu' && producer?.op === 'Conv');
  return producer && fuses && node.input.soleConsumer && producer.op !== 'Gemm' ? [producer] : [];
}

export function poseProblem(graph: Graph, candidates: ReadonlySet<Node>, surveyed: Survey, costs: CostTable): Problem {
  const problem = new Problem();
  const tied = sharedWeights(graph).flatMap(({ layers, tables }) => (tables.length ? layers : []));
  const builder = new ProblemBuilder(problem, costs, surveyed, new Set(tied));
  const sorted = graph.nodes().filter(({ results }) => results.length);
  for (const node of sorted.toReversed()) {
    for (const value of node.results) builder.notePower(value);
    if (!candidates.has(node)) continue;
    const variable = problem.variableOf.get(node) ?? problem.variables++;
    for (const member of [node, ...sharesVariableWith(node)])
      if (candidates.has(member)) problem.variableOf.set(member, variable);
  }
  for (const input of graph.inputs) builder.notePower(input);
  const body = beforeLastLayer(sorted);
  for (const node of sorted) builder.addNode(node, !body.has(node));
  const tensors = [...graph.inputs, ...sorted.flatMap(({ results }) => results)].filter(
    ({ type }) => type === 'float32',
  );
  for (const value of tensors) builder.addBorders(value);
  addLayoutCosts(problem, tensors, costs);
  return problem;
}
