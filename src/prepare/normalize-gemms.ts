import { affinesAfter, channelValues } from '../graph/affine.js';
import type { Graph } from '../graph/graph.js';
import { asLayer, computedTensor, setWeights } from '../graph/layer.js';
import type { Node, Value } from '../graph/node.js';
import { product, type Tensor } from '../graph/tensor.js';
import { inherit, liveNodes } from './rewrite.js';

const TILE = 32;

/** As [outputs][inputs], with each output's row scaled. */
function rowsByOutput(weight: Tensor, transposed: boolean, gains: Float64Array): Tensor {
  const [outputs, inputs] = transposed ? weight.dims : weight.dims.toReversed();
  const [outputStride, inputStride] = transposed ? [inputs, 1] : [1, outputs];
  return computedTensor([outputs, inputs], () => {
    const [source, result] = [weight.floats(), new Float32Array(weight.size)];
    for (let from = 0; from < inputs; from += TILE) {
      const to = Math.min(inputs, from + TILE);
      for (let o = 0; o < outputs; o++) {
        for (let i = from; i < to; i++) result[o * inputs + i] = source[o * outputStride + i * inputStride] * gains[o];
      }
    }
    return result;
  });
}

function normalizeGemm(graph: Graph, node: Node, weight: Tensor, outputs: number): void {
  const [x, , addend] = node.inputs;
  const [alpha, beta] = [node.number('alpha', 1), node.number('beta', 1)];
  const rows = node.number('transA', 0) ? graph.op('Transpose', [x], { perm: [1, 0] }) : node.input;
  if (rows !== x) rows.shape = rows.shape?.toReversed();
  const bias = channelValues(addend, node.output, 1)?.map((value) => value * beta);
  const gemm = graph.add('Gemm', [rows], { transB: 1 }, node.id);
  gemm.output.shape = node.output.shape;
  setWeights(
    graph,
    gemm,
    rowsByOutput(weight, node.number('transB', 0) === 1, new Float64Array(outputs).fill(alpha)),
    bias,
  );
  const result = inherit(gemm, node);
  const rest = addend && !bias && graph.op('Mul', [addend, graph.scalar(beta)]);
  graph.replace(node.output, rest ? graph.op('Add', [result, rest]) : result);
}

function reshape(graph: Graph, x: Value, to: Value, shape: readonly number[]): Value {
  return Object.assign(graph.op('Reshape', [x, to]), { shape });
}

function matMulToGemm(graph: Graph, node: Node, weight: Tensor, shape: readonly number[]): void {
  const [x, [inputs, outputs]] = [node.input, weight.dims];
  const { affine, end } = affinesAfter(node.output, shape.length - 1);
  const count = product(shape.slice(0, -1));
  const rows = shape.length === 2 ? x : reshape(graph, x, graph.ints([-1, inputs]), [count, inputs]);
  const gemm = graph.add('Gemm', [rows], { transB: 1 }, node.id);
  gemm.output.shape = [count, outputs];
  setWeights(graph, gemm, rowsByOutput(weight, false, affine.scale), affine.shift);
  let result = inherit(gemm, node);
  if (rows !== x) {
    const leading = graph.op('Slice', [graph.op('Shape', [x]), graph.ints([0]), graph.ints([-1])]);
    result = reshape(graph, result, graph.op('Concat', [leading, graph.ints([outputs])], { axis: 0 }), shape);
  }
  graph.replace(end, result);
}

/**
 * Every product with a constant matrix becomes a Gemm with transB = 1, alpha = beta = 1 and a bias vector.
 * That form fuses even with a float result, where MatMul and Add would be merged back into a float Gemm.
 */
export function normalizeGemms(graph: Graph): void {
  for (const node of liveNodes(graph, 'Gemm', 'MatMul')) {
    const [weight, shape] = [node.inputs[1]?.constant, node.output.shape];
    if (weight?.type !== 'float32' || weight.dims.length !== 2 || node.input.constant || !shape || asLayer(node))
      continue;
    if (node.op === 'Gemm') normalizeGemm(graph, node, weight, shape[1]);
    else matMulToGemm(graph, node, weight, shape);
  }
}
