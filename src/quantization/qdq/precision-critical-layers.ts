import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { VALUE_PRESERVING_OPS, WEIGHTED_OPS } from '../../ir/operators.js';

/** They have no result below zero, and are steepest just above it. */
function needsPositive(node: Node): boolean {
  return (
    ['Log', 'Sqrt', 'Reciprocal'].includes(node.type) ||
    (node.type === 'Pow' && !Number.isInteger(node.inputs[1]?.scalar))
  );
}

/** A small error near zero stays one after these. */
function passesErrorsOn(node: Node): boolean {
  const withConstant =
    ['Add', 'Mul', 'Div', 'Max', 'Clip'].includes(node.type) && node.operands.some(({ constant }) => constant);
  return withConstant || VALUE_PRESERVING_OPS.has(node.type);
}

function isSquare({ type, inputs }: Node): boolean {
  return type === 'Abs' || (type === 'Mul' && inputs[0] === inputs[1]) || (type === 'Pow' && inputs[1]?.scalar === 2);
}

/** The powers of a spectrum stay positive through these, a mel filter bank among them. */
function addsPowers(node: Node): boolean {
  const isFilterBank = WEIGHTED_OPS.has(node.type) && node.inputs[1]?.constant?.floats().every((weight) => weight >= 0);
  return (
    isFilterBank || passesErrorsOn(node) || ['Add', 'Sqrt', 'ReduceSum', 'Split', 'Slice', 'Gather'].includes(node.type)
  );
}

/**
 * The layers whose results near zero must stay exact:
 * 1. Those right before a logarithm or a root, as a mel filter bank is.
 * 2. Those whose squares reach a logarithm, as a Fourier basis is. It shows the weakest pitch beside the strongest.
 */
export function findPrecisionCriticalLayers(graph: Graph): Set<Node> {
  const delicate = new Set<Value>();
  const powers = new Set<Value>();
  const layers = new Set<Node>();
  for (const node of graph.nodes().reverse()) {
    const [isDelicate, isPower] = [delicate, powers].map((values) => node.results.some((value) => values.has(value)));
    // 1. Near zero
    if (needsPositive(node)) delicate.add(node.input);
    else if (isDelicate && WEIGHTED_OPS.has(node.type)) layers.add(node);
    else if (isDelicate && passesErrorsOn(node)) for (const value of node.operands) delicate.add(value);
    // 2. Squared
    if (isPower && (isSquare(node) || node.type === 'ReduceL2'))
      for (const value of partsBehind(node.input)) delicate.add(value);
    else if (node.type === 'Log' || (isPower && addsPowers(node))) for (const value of node.operands) powers.add(value);
  }
  return layers;
}

/** The real and the imaginary parts may be cut from one result, or joined from two. */
function partsBehind(value: Value): Value[] {
  const { producer } = value;
  const moves =
    producer &&
    (VALUE_PRESERVING_OPS.has(producer.type) || ['Split', 'Slice', 'Gather', 'Concat', 'Neg'].includes(producer.type));
  return moves ? producer.operands.flatMap(partsBehind) : [value];
}
