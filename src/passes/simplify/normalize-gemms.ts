import { composeAffinesAfter, readPerChannelConstant, uniformAffine } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer, createLazyTensor, setWeights } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { inheritNameAndPrecision, liveNodes, type Rewrite } from '../rewrite.js';

const TILE = 32;

/** As [outputs][inputs], with each output's row scaled. */
function rowsByOutput(weight: Tensor, transposed: boolean, gains: Float64Array): Tensor {
  const [outputs, inputs] = transposed ? weight.dims : weight.dims.toReversed();
  const [outputStride, inputStride] = transposed ? [inputs, 1] : [1, outputs];
  return createLazyTensor([outputs, inputs], () => {
    const source = weight.floats();
    const result = new Float32Array(weight.size);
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
  const alpha = node.number('alpha', 1);
  const beta = node.number('beta', 1);
  const rows = node.number('transA', 0) ? graph.op('Transpose', [x], { perm: [1, 0] }) : node.input;

  const bias = readPerChannelConstant(addend, node.output, 1)?.map((value) => value * beta);
  const gemm = graph.add('Gemm', [rows], { transB: 1 }, node.id);

  const matrix = rowsByOutput(weight, node.number('transB', 0) === 1, new Float64Array(outputs).fill(alpha));
  setWeights(graph, gemm, matrix, bias);
  const result = inheritNameAndPrecision(gemm, node);
  const rest = addend && !bias && graph.op('Mul', [addend, graph.scalar(beta)]);
  graph.replace(node.output, rest ? graph.op('Add', [result, rest]) : result);
}

/** A 0 in a Reshape means "copy", unless it has `allowzero` (opset 14). Before that, -1 does for an empty axis. */
function restoreLeadingAxes(graph: Graph, rows: Value, x: Value, outputs: number): Value {
  const sizes = x.dims?.slice(0, -1).map((size) => (typeof size === 'number' ? size : -1));
  if (sizes && !sizes.includes(0) && sizes.indexOf(-1) === sizes.lastIndexOf(-1))
    return graph.op('Reshape', [rows, graph.ints([...sizes, outputs])]);
  let leading = graph.slice(graph.op('Shape', [x]), 0, -1);
  if (graph.opset < 14)
    leading = graph.op('Where', [graph.op('Equal', [leading, graph.ints([0])]), graph.ints([-1]), leading]);

  const target = graph.op('Concat', [leading, graph.ints([outputs])], { axis: 0 });
  return graph.op('Reshape', [rows, target], graph.opset < 14 ? {} : { allowzero: 1 });
}

/** Layers that read one tensor share its rows, and so its Q. */
function rowsOf(graph: Graph, x: Value, width: number): Value {
  const shared = [...x.consumers].find(
    (node) => node.op === 'Reshape' && String(node.inputs[1]?.constant?.numbers()) === `-1,${width}`,
  );
  return shared?.output ?? graph.op('Reshape', [x, graph.ints([-1, width])]);
}

function matMulToGemm(graph: Graph, node: Node, weight: Tensor): void {
  const x = node.input;
  const [inputs, outputs] = weight.dims;
  const rank = node.output.dims?.length;
  const { affine, end } = rank
    ? composeAffinesAfter(node.output, rank - 1)
    : { affine: uniformAffine(outputs), end: node.output };
  const rows = rank === 2 ? x : rowsOf(graph, x, inputs);
  const gemm = graph.add('Gemm', [rows], { transB: 1 }, node.id);

  setWeights(graph, gemm, rowsByOutput(weight, false, affine.scale), affine.shift);
  const result = inheritNameAndPrecision(gemm, node);
  graph.replace(end, rows === x ? result : restoreLeadingAxes(graph, result, x, outputs));
}

/**
 * Every product with a constant matrix becomes a Gemm with transB = 1, alpha = beta = 1 and a bias vector.
 * That form fuses even with a float result, where MatMul and Add would be merged back into a float Gemm.
 */
export const normalizeGemms: Rewrite = {
  name: 'normalize-gemms',
  apply(graph) {
    for (const node of liveNodes(graph, 'Gemm', 'MatMul')) {
      const weight = node.inputs[1]?.constant;

      if (weight?.type !== 'float32' || weight.dims.length !== 2 || !weight.size) continue;
      if (node.input.constant || asLayer(node)) continue;
      if (node.op === 'Gemm') normalizeGemm(graph, node, weight, weight.dims[1 - node.number('transB', 0)]);
      else matMulToGemm(graph, node, weight);
    }
  },
};
