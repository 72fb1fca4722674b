import { hasFusedNormAndGelu } from '../../../backends/targets/settings.js';
import { GELU_CUBIC_COEFFICIENT, GELU_TANH_SCALE } from '../../../ir/graph/gelu.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../../rewrite.js';

/** Only its curve is compared, so any odd function that rises like Erf will do in its place. */
const erf = (x: number): number => Math.tanh(1.1 * x);

const STEPS = new Map<string, (a: number, b: number) => number>([
  ['Add', (a, b) => a + b],
  ['Mul', (a, b) => a * b],
  ['Div', (a, b) => a / b],
  ['Pow', (a, b) => a ** b],
  ['Erf', erf],
  ['Tanh', Math.tanh],
]);

const FORMS = [
  { approximate: 'none', curve: 'Erf', of: (x: number): number => 0.5 * x * (1 + erf(x / Math.SQRT2)) },
  {
    approximate: 'tanh',
    curve: 'Tanh',
    of: (x: number): number => 0.5 * x * (1 + Math.tanh(GELU_TANH_SCALE * (x + GELU_CUBIC_COEFFICIENT * x ** 3))),
  },
];

/** More points than any formula of so few steps has constants to fit them with. */
const POINTS = [-4, -2.9, -2.1, -1.4, -0.8, -0.3, 0.2, 0.6, 1.1, 1.7, 2.6, 3.8];
const TOLERANCE = 1e-5;
const MOST_STEPS = 10;

/** The nodes from `x` to `end`, if they work on nothing else but single numbers. */
function stepsBetween(x: Value, end: Node): Set<Node> | undefined {
  const steps = new Set([end]);
  for (const step of steps) {
    if (!STEPS.has(step.op) || steps.size > MOST_STEPS) return undefined;
    for (const value of step.operands) {
      if (value === x || (value.scalar !== undefined && Number(value.dims?.length) <= 1)) continue;
      if (!value.producer) return undefined;
      steps.add(value.producer);
    }
  }
  return steps;
}

function evaluate(value: Value, x: Value, at: number): number {
  if (value === x || !value.producer) return value.scalar ?? at;
  const [a, b] = value.producer.operands.map((operand) => evaluate(operand, x, at));
  return STEPS.get(value.producer.op)?.(a, b) ?? Number.NaN;
}

/** The tensor is one factor of the product, perhaps halved first. */
function candidatesFor(mul: Node): Value[] {
  return mul.operands.flatMap((value) => [value, ...(value.producer?.op === 'Mul' ? value.producer.operands : [])]);
}

/** GELU becomes one node, however it is spelled. Otherwise its factor of a half would be folded away, and it would not fuse. */
export const fuseGelu: Rewrite = {
  name: 'fuse-gelu',
  isEnabled: hasFusedNormAndGelu,
  apply(graph) {
    for (const mul of liveNodes(graph, 'Mul')) {
      for (const x of candidatesFor(mul)) {
        const steps = x.type === 'float32' && !x.constant ? [...(stepsBetween(x, mul) ?? [])] : [];
        const form = FORMS.find(({ curve }) => steps.some(({ op }) => op === curve));
        if (!form || !POINTS.every((at) => Math.abs(evaluate(mul.output, x, at) - form.of(at)) < TOLERANCE)) continue;
        graph.replace(
          mul.output,
          inheritNameAndPrecision(graph.add('Gelu', [x], { approximate: form.approximate }), mul),
        );
        break;
      }
    }
  },
};
