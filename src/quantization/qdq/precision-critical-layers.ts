/**
 * Finds the weighted layers whose outputs near zero must stay accurate, and which therefore keep float32 weights.
 *
 * A logarithm or a root turns a tiny absolute error near zero into a large one, or into NaN. The typical case is a
 * log-mel front end inside an audio model: a Fourier basis, squares, a mel filter bank, and a logarithm.
 */
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { REARRANGING_OPS, WEIGHTED_OPS } from '../../ir/operators.js';

/**
 * Returns whether an operator may have a slope that grows without bound near zero: a logarithm, a root, a reciprocal,
 * or a Pow whose exponent is not a constant integer.
 */
function isSingularAtZero(node: Node): boolean {
  return (
    ['Log', 'Sqrt', 'Reciprocal'].includes(node.type) ||
    (node.type === 'Pow' && !Number.isInteger(node.inputs[1]?.scalar))
  );
}

/**
 * Returns whether an error near zero in a node's input carries over to its output: arithmetic with a constant, or a
 * rearrangement.
 */
function propagatesErrorNearZero(node: Node): boolean {
  const isArithmeticWithConstant =
    ['Add', 'Mul', 'Div', 'Max', 'Clip'].includes(node.type) && node.operands.some(({ constant }) => constant);
  return isArithmeticWithConstant || REARRANGING_OPS.has(node.type);
}

/** Returns whether a node computes |x|, x² or an L2 norm. */
function computesMagnitude({ type, inputs }: Node): boolean {
  const isSquare = (type === 'Mul' && inputs[0] === inputs[1]) || (type === 'Pow' && inputs[1]?.scalar === 2);
  return isSquare || type === 'Abs' || type === 'ReduceL2';
}

/** Returns whether a node can lie between a power spectrum and its logarithm, as a mel filter bank or a sum does. */
function propagatesPowerSpectrum(node: Node): boolean {
  const isFilterBank = WEIGHTED_OPS.has(node.type) && node.inputs[1]?.constant?.floats().every((weight) => weight >= 0);
  return (
    isFilterBank ||
    propagatesErrorNearZero(node) ||
    ['Add', 'Sqrt', 'ReduceSum', 'Split', 'Slice', 'Gather'].includes(node.type)
  );
}

/**
 * Returns the tensors from which a value was sliced, concatenated or rearranged. A spectrum's real and imaginary parts
 * may be cut from one layer's output, or joined from two.
 */
function findSourceTensors(value: Value): Value[] {
  const { producer } = value;
  const keepsMagnitudes =
    producer &&
    (REARRANGING_OPS.has(producer.type) || ['Split', 'Slice', 'Gather', 'Concat', 'Neg'].includes(producer.type));
  return keepsMagnitudes ? producer.operands.flatMap(findSourceTensors) : [value];
}

/**
 * Returns the layers whose outputs near zero must stay accurate:
 * 1. The nearest layers before a logarithm, a root or a reciprocal, with only `propagatesErrorNearZero` nodes in
 *    between. A mel filter bank is one example.
 * 2. Layers whose squared outputs reach a logarithm, such as a Fourier basis. On a log scale, the weakest frequency
 *    counts as much as the strongest.
 */
export function findLayersBeforeLogOrRoot(graph: Graph): Set<Node> {
  // The tensors whose values near zero must stay accurate.
  const criticalTensors = new Set<Value>();
  const spectraBeforeLog = new Set<Value>();
  const criticalLayers = new Set<Node>();
  for (const node of graph.nodes().reverse()) {
    const hasCriticalOutput = node.results.some((result) => criticalTensors.has(result));
    const outputsSpectrum = node.results.some((result) => spectraBeforeLog.has(result));

    // 1. Walk back from a logarithm or a root to the nearest layer.
    if (isSingularAtZero(node)) {
      criticalTensors.add(node.input);
    } else if (hasCriticalOutput && WEIGHTED_OPS.has(node.type)) {
      criticalLayers.add(node);
    } else if (hasCriticalOutput && propagatesErrorNearZero(node)) {
      for (const operand of node.operands) criticalTensors.add(operand);
    }

    // 2. Walk back from a logarithm to a square, whose input is critical too.
    if (outputsSpectrum && computesMagnitude(node)) {
      for (const source of findSourceTensors(node.input)) criticalTensors.add(source);
    } else if (node.type === 'Log' || (outputsSpectrum && propagatesPowerSpectrum(node))) {
      for (const operand of node.operands) spectraBeforeLog.add(operand);
    }
  }
  return criticalLayers;
}
