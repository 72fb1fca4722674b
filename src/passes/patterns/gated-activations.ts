import { soleVariableInput } from '../../ir/graph/affine.js';
import { asConv, asLayer, biasOrZeros } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import {
  clipBounds,
  dataConsumers,
  isNegativePart,
  isReluLike,
  POOLING_OPS,
  SATURATION_INPUT_BY_OP,
  VALUE_PRESERVING_OPS,
  ZERO_OUTPUT_BELOW_INPUT,
} from '../../ir/operators.js';

/** x · gate(x): HardSwish, SiLU or GELU, spelled out. */
export interface GatedActivation {
  x: Value;
  /** From x to the Mul's other operand. */
  steps: Node[];
}

const MAX_STEPS = 4;

export function matchGatedActivation(mul: Node): GatedActivation | undefined {
  if (mul.op !== 'Mul') return undefined;
  for (const [x, other] of [mul.operands, mul.operands.reverse()]) {
    const steps: Node[] = [];
    for (let node = other.producer; node && steps.length < MAX_STEPS; node = soleVariableInput(node)?.producer) {
      const layer = asLayer(node);
      if (POOLING_OPS.has(node.type) || (layer && (!node.isElementwiseConv || layer.taps > 1))) break;
      steps.unshift(node);
      if (soleVariableInput(node) === x) return { x, steps };
    }
  }
  return undefined;
}

/** The x of x · Sigmoid(x). */
export function matchSiluInput(mul: Node): Value | undefined {
  const gate = matchGatedActivation(mul);
  return gate?.steps.length === 1 && gate.steps[0].op === 'Sigmoid' ? gate.x : undefined;
}

/** The x of a SiLU or a HardSwish, whose channels can take gains only if a helper undoes them for the gate. */
export function matchSiluOrHardSwishInput(node: Node): Value | undefined {
  if (node.op === 'HardSwish') return node.input;
  const gate = matchGatedActivation(node);
  return gate?.steps.length === 1 && ['Sigmoid', 'HardSigmoid'].includes(gate.steps[0].op) ? gate.x : undefined;
}

/** The tensors that feed a gated activation, and those that carry its lopsided result on to the next layer. */
export function findGatedTensors(sorted: readonly Node[]): Set<Value> {
  const before = new Set<Value>();
  const after = new Set<Value>();
  for (const node of sorted) {
    const x =
      node.op === 'HardSwish' || node.op === 'Gelu' || isNegativePart(node)
        ? node.input
        : matchGatedActivation(node)?.x;
    if (x) before.add(x);
    const carries = (node.isElementwiseConv || !asLayer(node)) && node.operands.some((value) => after.has(value));
    if (x || carries) for (const value of node.results) after.add(value);
  }
  return new Set([...before, ...after]);
}

/** The interval outside which a value may as well saturate: in one channel, or in all if none is given. */
export type SaturationBounds = (channel?: number) => [number, number];

const UNBOUNDED: [number, number] = [-Infinity, Infinity];

function gateFloor({ steps }: GatedActivation): SaturationBounds | undefined {
  const line = asConv(steps[0]);
  const last = steps.at(-1);
  const floor = isReluLike(last) ? 0 : last?.op === 'Sigmoid' ? ZERO_OUTPUT_BELOW_INPUT.SiLU : undefined;
  if (floor === undefined || steps.length !== (line ? 2 : 1) || steps.some(({ output }) => !output.soleConsumer))
    return undefined;
  if (!line) return () => [floor, Infinity];
  const slopes = line.weight.floats();
  const offsets = biasOrZeros(line);
  const floors = slopes.map((slope, c) => (slope > 0 ? (floor - offsets[c]) / slope : -Infinity));
  return (c) => [c === undefined ? floors.reduce((a, b) => Math.min(a, b)) : floors[c], Infinity];
}

/** Deeper than any run of reshapes in a real model. */
const MAX_DEPTH = 8;

function boundsFor(reader: Node, depth: number): [number, number] {
  const reach = SATURATION_INPUT_BY_OP.get(reader.op);
  if (reach) return [-reach, reach];
  if (reader.op === 'HardSwish' || reader.op === 'Gelu') return [ZERO_OUTPUT_BELOW_INPUT[reader.op], Infinity];
  if (VALUE_PRESERVING_OPS.has(reader.op) && depth < MAX_DEPTH) return boundsOf(reader.output, depth + 1);
  return clipBounds(reader) ?? UNBOUNDED;
}

function boundsOf(value: Value, depth: number): [number, number] {
  const all = dataConsumers(value).map((reader) => boundsFor(reader, depth));
  if (value.pinned || !all.length) return UNBOUNDED;
  return [Math.min(...all.map(([low]) => low)), Math.max(...all.map(([, high]) => high))];
}

/** Codes spent where every reader has gone flat are wasted. */
export function findSaturationBounds(value: Value): SaturationBounds {
  const readers = dataConsumers(value);
  const gate = readers.map(matchGatedActivation).find((found) => found?.x === value);
  const bounds = gate ? UNBOUNDED : boundsOf(value, 0);
  return (gate && readers.length === 2 && !value.pinned && gateFloor(gate)) || (() => bounds);
}

/** A gate that was computed in float: bounded, or straight from a layer. Either way a grid fits it, whatever the input. */
export function isFloatGate(value: Value): boolean {
  let node = value.producer;
  while (node && (VALUE_PRESERVING_OPS.has(node.op) || ['Relu', 'PRelu'].includes(node.op))) node = node.input.producer;
  return node !== undefined && (['Sigmoid', 'HardSigmoid'].includes(node.op) || asLayer(node) !== undefined);
}
