/**
 * Reverse-mode automatic differentiation of an ONNX graph with static shapes, for the sensitivity analysis.
 *
 * The backward pass is added to the graph as ordinary nodes, so ONNX Runtime can run it without its training build.
 * Only the gradients of activations are computed, and not those of weights.
 */
import { allNumbers, observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { MASK_VALUE_THRESHOLD } from '../../../ir/graph/masking.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { SHAPE_READING_OPS } from '../../../ir/operators.js';
import { GRADIENT_RULES } from './gradient-rules.js';

/** Prevents a division by zero for a tensor that is all zeros. */
const NORM_EPSILON = 1e-6;

/** Returns whether a value can have a gradient: it is a non-empty float32 activation with a static shape. */
export function canHaveGradient(value: Value): boolean {
  return value.type === 'float32' && allNumbers(value.dims) && !value.constant && observedElementCount(value) > 0;
}

/**
 * Adds a stand-in for a gradient that cannot be computed: Gaussian noise divided by the tensor's norm. The tensor's
 * relative error then counts as if it were an output of the model.
 */
function addStandInGradient(graph: Graph, tensor: Value, randomSeed: number): Value {
  // Mask values, such as the -1e4 of an attention mask, would dominate the norm.
  const isUnmasked = graph.op('Greater', [tensor, graph.scalar(MASK_VALUE_THRESHOLD)]);
  const unmasked = graph.op('Where', [isUnmasked, tensor, graph.scalar(0)]);
  const norm = graph.op('Add', [graph.op('ReduceL2', [unmasked], { keepdims: 0 }), graph.scalar(NORM_EPSILON)]);
  const noise = graph.op('RandomNormalLike', [tensor], { seed: { float: randomSeed } });
  return graph.op('Div', [noise, norm]);
}

/**
 * Adds the gradient of one input of a node, from those of its outputs. Returns undefined if there is no rule for it.
 */
function addInputGradient(
  graph: Graph,
  node: Node,
  outputGradients: (Value | undefined)[],
  inputIndex: number,
): Value | undefined {
  if (!node.isStandardDomain || !canHaveGradient(node.output)) return undefined;
  // Of the supported operators, only Split needs the gradients of several outputs. An output with no gradient
  // contributes zeros.
  if (node.type === 'Split') {
    const pieces = node.results.map(
      (output, index) => outputGradients[index] ?? graph.op('ConstantOfShape', [graph.ints(output.observedDims ?? [])]),
    );
    return graph.op('Concat', pieces, { axis: node.number('axis', 0) });
  }
  const [outputGradient] = outputGradients;
  return outputGradient && GRADIENT_RULES.get(node.type)?.(graph, node, outputGradient, inputIndex);
}

/** Returns `sources` and every value that is computed from them. */
function findDownstreamValues(sortedNodes: readonly Node[], sources: ReadonlySet<Value>): Set<Value> {
  const downstream = new Set(sources);
  for (const node of sortedNodes) {
    if (!node.operands.some((operand) => downstream.has(operand))) continue;
    for (const result of node.results) downstream.add(result);
  }
  return downstream;
}

/**
 * Adds the nodes that backpropagate gradients from the graph's outputs. Where an operator has no gradient rule, its
 * input gets a random stand-in gradient, at most one for each tensor.
 *
 * @param tensors The tensors whose gradients are needed.
 * @param outputGradients The gradient of each graph output that has one.
 * @returns The gradients of `tensors` and of the values downstream of them, as far as any gradient reaches them.
 */
export function addBackwardPass(
  graph: Graph,
  tensors: ReadonlySet<Value>,
  outputGradients: ReadonlyMap<Value, Value>,
): Map<Value, Value> {
  const sortedNodes = graph.nodes().filter(({ type }) => !SHAPE_READING_OPS.has(type));
  const needsGradient = findDownstreamValues(sortedNodes, tensors);

  // A value's gradient is the sum of one contribution from each consumer.
  const contributions = new Map([...outputGradients].map(([output, gradient]) => [output, [gradient]]));
  const gradients = new Map<Value, Value>();
  const sumContributions = (value: Value): Value | undefined => {
    const addends = contributions.get(value) ?? [];
    if (addends.length) gradients.set(value, addends.length > 1 ? graph.op('Sum', addends) : addends[0]);
    return gradients.get(value);
  };

  // Each stand-in gradient is scaled by 1 / √(number of stand-ins), so that together they count as much as one output.
  // That constant is set at the end, once the number is known.
  const tensorsWithStandIns = new Set<Value>();
  const standInScale = graph.createValue('stand_in_scale');

  // A value is *live* if its elements, and not only its shape, affect a graph output. A float output for which the
  // caller passed no gradient, such as a KV cache, does not count.
  const liveValues = new Set(graph.outputs.filter((output) => outputGradients.has(output) || !canHaveGradient(output)));
  for (const node of sortedNodes.toReversed()) {
    if (!node.results.some((result) => liveValues.has(result))) continue;
    for (const operand of node.operands) liveValues.add(operand);

    const resultGradients = node.results.map(sumContributions);
    for (const [index, operand] of node.operands.entries()) {
      if (!needsGradient.has(operand) || !canHaveGradient(operand)) continue;
      // `operands` omits absent optional inputs and appends a subgraph's outer values, so its indices can differ from
      // `inputs`.
      let contribution =
        node.inputs[index] === operand ? addInputGradient(graph, node, resultGradients, index) : undefined;
      if (!contribution && !tensorsWithStandIns.has(operand)) {
        tensorsWithStandIns.add(operand);
        contribution = graph.op('Mul', [addStandInGradient(graph, operand, tensorsWithStandIns.size), standInScale]);
      }
      if (contribution) contributions.set(operand, [...(contributions.get(operand) ?? []), contribution]);
    }
  }
  for (const input of graph.inputs) sumContributions(input);
  standInScale.setConstant(Tensor.from('float32', [Math.max(1, tensorsWithStandIns.size) ** -0.5], []));
  return gradients;
}
