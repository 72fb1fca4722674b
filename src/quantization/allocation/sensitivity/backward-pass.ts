import { allNumbers, sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { MASK_VALUE_THRESHOLD } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { SHAPE_ONLY_OPS } from '../../../ir/operators.js';
import { GRADIENT_RULES } from './gradient-rules.js';

/** Whether a gradient can be sent back through it. */
export function hasGradient(value: Value): boolean {
  return value.type === 'float32' && allNumbers(value.dims) && !value.constant && sampleElementCount(value) > 0;
}

/** Noise of the size that makes this tensor's relative error count as an output's does. */
function noiseAt(graph: Graph, x: Value, seed: number): Value {
  const unmasked = graph.op('Where', [
    graph.op('Greater', [x, graph.scalar(MASK_VALUE_THRESHOLD)]),
    x,
    graph.scalar(0),
  ]);
  const norm = graph.op('Add', [graph.op('ReduceL2', [unmasked], { keepdims: 0 }), graph.scalar(1e-6)]);
  const noise = graph.op('RandomNormalLike', [x], { seed: { float: seed } });
  return graph.op('Div', [noise, norm]);
}

function gradientOfInput(graph: Graph, node: Node, results: (Value | undefined)[], input: number): Value | undefined {
  if (!node.isStandardDomain || !hasGradient(node.output)) return undefined;
  if (node.type === 'Split') {
    const parts = node.results.map(
      (part, index) => results[index] ?? graph.op('ConstantOfShape', [graph.ints(part.sampleDims ?? [])]),
    );
    return graph.op('Concat', parts, { axis: node.number('axis', 0) });
  }
  return results[0] && GRADIENT_RULES.get(node.type)?.(graph, node, results[0], input);
}

/**
 * Adds the nodes that send `seeds`, the gradients of the outputs, back to every tensor from `points` on. Where an
 * operator has no known adjoint, its input counts as one more output.
 */
export function addBackwardPass(
  graph: Graph,
  points: ReadonlySet<Value>,
  seeds: ReadonlyMap<Value, Value>,
): Map<Value, Value> {
  const sorted = graph.nodes().filter(({ type }) => !SHAPE_ONLY_OPS.has(type));
  const affected = new Set(points);
  for (const node of sorted)
    if (node.operands.some((x) => affected.has(x))) for (const value of node.results) affected.add(value);

  const terms = new Map([...seeds].map(([value, seed]) => [value, [seed]]));
  const gradients = new Map<Value, Value>();
  const deadEnds = new Set<Value>();
  // Together they count as much as one output.
  const share = graph.createValue('share');
  const settle = (value: Value): Value | undefined => {
    const parts = terms.get(value) ?? [];
    if (parts.length) gradients.set(value, parts.length > 1 ? graph.op('Sum', parts) : parts[0]);
    return gradients.get(value);
  };
  const read = new Set(graph.outputs.filter((output) => seeds.has(output) || !hasGradient(output)));
  for (const node of sorted.toReversed()) {
    // Only its result's shape is read.
    if (!node.results.some((value) => read.has(value))) continue;
    for (const x of node.operands) read.add(x);
    const results = node.results.map(settle);
    for (const [input, x] of node.operands.entries()) {
      if (!affected.has(x) || !hasGradient(x)) continue;
      let term = node.inputs[input] === x ? gradientOfInput(graph, node, results, input) : undefined;
      if (!term && !deadEnds.has(x)) {
        deadEnds.add(x);

        term = graph.op('Mul', [noiseAt(graph, x, deadEnds.size), share]);
      }
      if (term) (terms.get(x) ?? terms.set(x, []).get(x))?.push(term);
    }
  }
  for (const input of graph.inputs) settle(input);
  share.setConstant(Tensor.from('float32', [Math.max(1, deadEnds.size) ** -0.5], []));
  return gradients;
}
