/**
 * Fuses a GELU that is written as separate nodes, in its exact (Erf) or its Tanh form, into one Gelu node.
 *
 * Exporters order the arithmetic in many ways, so a candidate subgraph is evaluated at a few points and compared with
 * the formula. Left as separate nodes, the factor of 0.5 would be folded into a neighbouring layer, and the runtime
 * could no longer fuse the rest.
 */

import { hasFusedNormAndGelu } from '../../../backends/targets/settings.js';
import { GELU_CUBIC_COEFFICIENT, GELU_TANH_SCALE } from '../../../ir/graph/gelu.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';

/**
 * Stands in for the error function, which JavaScript lacks. The subgraph and the formula are both evaluated with it, so
 * any odd function that rises like Erf will do.
 */
const erfStandIn = (x: number): number => Math.tanh(1.1 * x);

/** The operators that a GELU may consist of, as scalar functions. */
const SCALAR_FUNCTION_BY_OP = new Map<string, (a: number, b: number) => number>([
  ['Add', (a, b) => a + b],
  ['Mul', (a, b) => a * b],
  ['Div', (a, b) => a / b],
  ['Pow', (a, b) => a ** b],
  ['Erf', erfStandIn],
  ['Tanh', Math.tanh],
]);

/**
 * The two forms of GELU: the Gelu operator's `approximate` attribute, the operator that identifies the form, and the
 * formula.
 */
const GELU_FORMS = [
  {
    approximate: 'none',
    identifyingOp: 'Erf',
    formula: (x: number): number => 0.5 * x * (1 + erfStandIn(x / Math.SQRT2)),
  },
  {
    approximate: 'tanh',
    identifyingOp: 'Tanh',
    formula: (x: number): number => 0.5 * x * (1 + Math.tanh(GELU_TANH_SCALE * (x + GELU_CUBIC_COEFFICIENT * x ** 3))),
  },
];

/**
 * The values of x at which a candidate subgraph is compared with the formula. There are more points than a candidate
 * has constants, so that a different function cannot match at every point.
 */
const TEST_POINTS = [-4, -2.9, -2.1, -1.4, -0.8, -0.3, 0.2, 0.6, 1.1, 1.7, 2.6, 3.8];
/** The absolute difference allowed at each point, which covers constants that the exporter rounded. */
const MATCH_TOLERANCE = 1e-5;
/** The most nodes in a candidate subgraph. */
const MAX_SUBGRAPH_NODES = 10;

/** Returns the nodes that compute `last` from x, if all are scalar functions of nothing but x and scalar constants. */
function findScalarSubgraph(x: Value, last: Node): Node[] | undefined {
  const nodes = new Set([last]);
  // The loop also visits the nodes that it adds.
  for (const node of nodes) {
    if (!SCALAR_FUNCTION_BY_OP.has(node.typeUnlessExcluded) || nodes.size > MAX_SUBGRAPH_NODES) return undefined;
    for (const operand of node.operands) {
      const isScalarConstant = operand.scalar !== undefined && Number(operand.dims?.length) <= 1;
      if (operand === x || isScalarConstant) continue;
      if (!operand.producer) return undefined;
      nodes.add(operand.producer);
    }
  }
  return [...nodes];
}

/** Evaluates a value of a scalar subgraph with x set to `point`. */
function evaluateAtPoint(value: Value, x: Value, point: number): number {
  if (value === x || !value.producer) return value.scalar ?? point;
  const [a, b] = value.producer.operands.map((operand) => evaluateAtPoint(operand, x, point));
  return SCALAR_FUNCTION_BY_OP.get(value.producer.typeUnlessExcluded)?.(a, b) ?? Number.NaN;
}

/**
 * Returns the tensors that could be the input of a GELU that ends in this Mul: its factors, and their factors, as in
 * 0.5 · x.
 */
function listCandidateInputs(mul: Node): Value[] {
  return mul.operands.flatMap((factor) => [
    factor,
    ...(factor.producer?.typeUnlessExcluded === 'Mul' ? factor.producer.operands : []),
  ]);
}

/** Matches a float32 GELU that ends in this Mul. */
function matchGelu(mul: Node): { x: Value; approximate: string } | undefined {
  for (const x of listCandidateInputs(mul)) {
    if (x.type !== 'float32' || x.constant) continue;
    const nodes = findScalarSubgraph(x, mul) ?? [];
    const form = GELU_FORMS.find(({ identifyingOp }) =>
      nodes.some(({ typeUnlessExcluded: op }) => op === identifyingOp),
    );
    if (!form) continue;
    const matchesFormula = TEST_POINTS.every(
      (point) => Math.abs(evaluateAtPoint(mul.output, x, point) - form.formula(point)) < MATCH_TOLERANCE,
    );
    if (matchesFormula) return { x, approximate: form.approximate };
  }
  return undefined;
}

/** Replaces each decomposed float32 GELU with a Gelu node. */
export const fuseGelu: Rewrite = {
  name: 'fuse-gelu',
  isEnabled: hasFusedNormAndGelu,
  apply(graph) {
    for (const mul of iterateNodes(graph, 'Mul')) {
      const match = matchGelu(mul);
      if (!match) continue;
      const gelu = graph.addNode('Gelu', [match.x], { approximate: match.approximate });
      graph.replace(mul.output, inheritNameAndPrecision(gelu, mul));
    }
  },
};
