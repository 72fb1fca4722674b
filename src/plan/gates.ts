import { variableInput } from '../graph/affine.js';
import { asConv, asLayer, biasOf } from '../graph/layer.js';
import type { Node, Value } from '../graph/node.js';
import { clipBounds, isRectifier, POOLS, readersOf, SATURATES_AT, VANISHES_BELOW } from '../targets/operators.js';

/** x · gate(x): HardSwish, SiLU or GELU, spelled out. */
export interface Gate {
  x: Value;
  /** From x to the Mul's other operand. */
  steps: Node[];
}

const MAX_STEPS = 4;

export function asGate(mul: Node): Gate | undefined {
  if (mul.op !== 'Mul') return undefined;
  for (const [x, other] of [mul.operands, mul.operands.reverse()]) {
    const steps: Node[] = [];
    for (let node = other.producer; node && steps.length < MAX_STEPS; node = variableInput(node)?.producer) {
      if (POOLS.has(node.type) || (asLayer(node) && !node.helper)) break;
      steps.unshift(node);
      if (variableInput(node) === x) return { x, steps };
    }
  }
  return undefined;
}

/** The tensors that feed a gated activation, and those that carry its lopsided result on to the next layer. */
export function gatedTensors(sorted: readonly Node[]): Set<Value> {
  const [before, after] = [new Set<Value>(), new Set<Value>()];
  for (const node of sorted) {
    const x = node.op === 'HardSwish' || node.op === 'Gelu' ? node.input : asGate(node)?.x;
    if (x) before.add(x);
    const carries = (node.helper || !asLayer(node)) && node.operands.some((value) => after.has(value));
    if (x || carries) for (const value of node.results) after.add(value);
  }
  return new Set([...before, ...after]);
}

/** For each channel, the interval outside which a value may as well saturate. */
export type LiveBounds = (channel: number) => [number, number];

const UNBOUNDED: [number, number] = [-Infinity, Infinity];

function gateFloor({ steps }: Gate): LiveBounds | undefined {
  const [line, last] = [asConv(steps[0]), steps.at(-1)];
  const floor = isRectifier(last) ? 0 : last?.op === 'Sigmoid' ? VANISHES_BELOW.SiLU : undefined;
  if (floor === undefined || steps.length !== (line ? 2 : 1) || steps.some(({ output }) => !output.soleConsumer))
    return undefined;
  if (!line) return () => [floor, Infinity];
  const [slopes, offsets] = [line.weight.floats(), biasOf(line)];
  return (c) => (slopes[c] > 0 ? [(floor - offsets[c]) / slopes[c], Infinity] : UNBOUNDED);
}

function boundsFor(reader: Node): [number, number] {
  const reach = SATURATES_AT.get(reader.op);
  if (reach) return [-reach, reach];
  if (reader.op === 'HardSwish' || reader.op === 'Gelu') return [VANISHES_BELOW[reader.op], Infinity];
  return clipBounds(reader) ?? UNBOUNDED;
}

/** Codes spent where every reader has gone flat are wasted. */
export function liveBounds(value: Value): LiveBounds {
  const readers = readersOf(value);
  if (value.pinned || !readers.length) return () => UNBOUNDED;
  const gate = readers.map(asGate).find((found) => found?.x === value);
  if (gate) return (readers.length === 2 && gateFloor(gate)) || (() => UNBOUNDED);
  const all = readers.map(boundsFor);
  const widest: [number, number] = [Math.min(...all.map(([low]) => low)), Math.max(...all.map(([, high]) => high))];
  return () => widest;
}
