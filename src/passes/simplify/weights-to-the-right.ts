import { staticAxisSize } from '../../ir/graph/dims.js';
import { type EinsumEquation, parseEinsum } from '../../ir/graph/einsum.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { product } from '../../ir/graph/tensor.js';
import { liveNodes, type Rewrite } from '../rewrite.js';
import { foldConstants } from './fold-constants.js';

function transposed(graph: Graph, x: Value, perm: number[]): Value {
  return perm.every((axis, at) => axis === at) ? x : graph.op('Transpose', [x], { perm });
}

/** The product of `x` and a weight as one MatMul, with each axis named by a label. */
function product2d(
  graph: Graph,
  x: Value,
  weight: Value,
  { inputs: [ofX, ofWeight], output }: EinsumEquation,
): Value | undefined {
  const summed = ofX.filter((label) => ofWeight.includes(label));
  const kept = ofX.filter((label) => !summed.includes(label));
  const made = ofWeight.filter((label) => !summed.includes(label));
  const order = [...kept, ...made];
  const sizesOf = (labels: string[]): number[] =>
    labels.map((label) => staticAxisSize(weight, ofWeight.indexOf(label)) ?? 0);
  const repeats = [ofX, ofWeight].some((labels) => new Set(labels).size < labels.length);
  // An Einsum broadcasts a summed axis of size 1, and a MatMul does not.
  const broadcasts = summed.some(
    (label, i) => (staticAxisSize(x, ofX.indexOf(label)) ?? sizesOf(summed)[i]) !== sizesOf(summed)[i],
  );
  if (repeats || broadcasts || !summed.length || !made.length || String(order.toSorted()) !== String(output.toSorted()))
    return undefined;

  const arranged = (value: Value, labels: string[], wanted: string[]): Value =>
    transposed(
      graph,
      value,
      wanted.map((label) => labels.indexOf(label)),
    );
  const withLastAxes = (value: Value, sizes: number[]): Value =>
    graph.op('Reshape', [value, graph.ints([...kept.map(() => 0), ...sizes])]);
  const inputs = product(sizesOf(summed));
  const matrix = graph.op('Reshape', [arranged(weight, ofWeight, [...summed, ...made]), graph.ints([inputs, -1])]);
  const rows = arranged(x, ofX, [...kept, ...summed]);
  const result = graph.op('MatMul', [summed.length > 1 ? withLastAxes(rows, [inputs]) : rows, matrix]);
  return arranged(made.length > 1 ? withLastAxes(result, sizesOf(made)) : result, order, output);
}

/** With the computed operand first. */
function equationOf(node: Node, x: Value, weight: Value): EinsumEquation | undefined {
  if (node.op === 'Einsum') {
    const equation = parseEinsum(
      node,
      node.operands.map(({ dims }) => dims?.length),
    );
    return equation && node.input === weight ? { ...equation, inputs: equation.inputs.toReversed() } : equation;
  }
  if (node.input !== weight || weight.dims?.length !== 2 || !x.dims) return undefined;
  if (node.op === 'Gemm') {
    const turned = (labels: string[], name: string): string[] => (node.number(name, 0) ? labels.toReversed() : labels);
    return { inputs: [turned(['k', 'n'], 'transB'), turned(['m', 'k'], 'transA')], output: ['m', 'n'] };
  }
  const leading = x.dims.slice(2).map((_, axis) => String(axis));
  const columns = x.dims.length > 1 ? ['n'] : [];
  return {
    inputs: [
      [...leading, 'k', ...columns],
      ['m', 'k'],
    ],
    output: [...leading, 'm', ...columns],
  };
}

function withGemmTerms(graph: Graph, node: Node, result: Value): Value {
  const scaled = (value: Value, name: string): Value => graph.op('Mul', [value, graph.scalar(node.number(name, 1))]);
  const addend = node.inputs[2];
  return addend ? graph.op('Add', [scaled(result, 'alpha'), scaled(addend, 'beta')]) : scaled(result, 'alpha');
}

/** An Einsum with a weight, and a product with its weight on the left, become a MatMul with it on the right. */
export const weightsToTheRight: Rewrite = {
  name: 'weights-to-the-right',
  async apply(graph, settings) {
    const { revision } = graph;
    for (const node of liveNodes(graph, 'Einsum', 'MatMul', 'Gemm')) {
      const factors = node.op === 'Gemm' ? node.operands.slice(0, 2) : node.operands;
      const weight = factors.find(({ constant }) => constant?.type === 'float32' && constant.size);
      const x = factors.find(({ constant }) => !constant);
      const equation = x && weight && factors.length === 2 ? equationOf(node, x, weight) : undefined;
      const result = x && weight && equation && product2d(graph, x, weight, equation);
      if (!result) continue;
      let matMul = result.producer;
      while (matMul && matMul.op !== 'MatMul') matMul = matMul.input.producer;
      if (matMul) matMul.name = node.label;
      graph.replace(node.output, node.op === 'Gemm' ? withGemmTerms(graph, node, result) : result);
    }
    if (graph.revision !== revision) await foldConstants.apply(graph, settings);
  },
};
