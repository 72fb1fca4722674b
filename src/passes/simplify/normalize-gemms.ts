/**
 * Rewrites every MatMul or Gemm of an activation by a constant float32 matrix into one normal form: a Gemm with
 * transB = 1, alpha = beta = 1 and a bias vector. ONNX Runtime fuses that form into an int8 kernel even if its output
 * stays float, whereas it would merge a MatMul and an Add back into a float Gemm.
 *
 * `typeUnlessExcluded` is a node's operator type, or empty if the user excluded the node or it is in a custom domain.
 */

import { composeAffinesAfter, constantChannelAffine, readPerChannelConstant } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer, createLazyTensor, setWeights } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { CHANNEL_AXIS } from '../axes.js';
import { createExactShape } from '../exact-shape.js';
import { findReshapeToRows } from '../patterns/reshapes.js';
import { findWeightMatrix } from '../patterns/weight-matrices.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../rewrite.js';

/** How many input channels are transposed at a time, to stay in cache. The result does not depend on this. */
const TRANSPOSE_TILE = 32;

/**
 * Returns a weight laid out as [output channels, input channels], with each output channel's row multiplied by its
 * scale.
 */
function toOutputMajor(weight: Tensor, isOutputMajor: boolean, outputScales: Float64Array): Tensor {
  const [outputChannels, inputChannels] = isOutputMajor ? weight.dims : weight.dims.toReversed();
  const outputStride = isOutputMajor ? inputChannels : 1;
  const inputStride = isOutputMajor ? 1 : outputChannels;
  return createLazyTensor([outputChannels, inputChannels], () => {
    const source = weight.floats();
    const result = new Float32Array(weight.size);
    for (let tileStart = 0; tileStart < inputChannels; tileStart += TRANSPOSE_TILE) {
      const tileEnd = Math.min(inputChannels, tileStart + TRANSPOSE_TILE);
      for (let output = 0; output < outputChannels; output++) {
        for (let input = tileStart; input < tileEnd; input++) {
          result[output * inputChannels + input] =
            source[output * outputStride + input * inputStride] * outputScales[output];
        }
      }
    }
    return result;
  });
}

/**
 * Replaces a Gemm, alpha · A · B + beta · C, with the normal form. If C is not a per-channel constant, a separate Add
 * applies it.
 */
function normalizeGemm(graph: Graph, node: Node, weight: Tensor, outputChannels: number): void {
  const addend = node.inputs[2];
  const alpha = node.number('alpha', 1);
  const beta = node.number('beta', 1);
  const inputMatrix = node.number('transA', 0) ? graph.op('Transpose', [node.input], { perm: [1, 0] }) : node.input;

  const bias = readPerChannelConstant(addend, node.output, CHANNEL_AXIS)?.map((value) => value * beta);
  const gemm = graph.addNode('Gemm', [inputMatrix], { transB: 1 }, node.id);
  const matrix = toOutputMajor(weight, node.number('transB', 0) === 1, new Float64Array(outputChannels).fill(alpha));
  setWeights(graph, gemm, matrix, bias);

  const result = inheritNameAndPrecision(gemm, node);
  const separateAddend = addend && !bias && graph.op('Mul', [addend, graph.scalar(beta)]);
  graph.replace(node.output, separateAddend ? graph.op('Add', [result, separateAddend]) : result);
}

/** Reshapes a Gemm's [rows, output channels] result so that it has the leading axes of the original MatMul's input. */
function restoreLeadingAxes(graph: Graph, gemmOutput: Value, matMulInput: Value, outputChannels: number): Value {
  // A constant shape works if at most one axis is dynamic and none is empty.
  const sizes = matMulInput.dims?.slice(0, -1).map((size) => (typeof size === 'number' ? size : -1));
  if (sizes && !sizes.includes(0) && sizes.indexOf(-1) === sizes.lastIndexOf(-1)) {
    return graph.op('Reshape', [gemmOutput, graph.ints([...sizes, outputChannels])]);
  }
  const leadingSizes = graph.slice(graph.op('Shape', [matMulInput]), 0, -1);
  const sizesOfResult = graph.op('Concat', [leadingSizes, graph.ints([outputChannels])], { axis: 0 });
  const { shape, attributes } = createExactShape(graph, sizesOfResult);
  return graph.op('Reshape', [gemmOutput, shape], attributes);
}

/**
 * Returns the input as a [rows, input channels] matrix. Layers that read the same tensor share the Reshape, so that
 * they can later share one QuantizeLinear too.
 */
function flattenToRows(graph: Graph, input: Value, inputChannels: number): Value {
  return findReshapeToRows(input, inputChannels) ?? graph.op('Reshape', [input, graph.ints([-1, inputChannels])]);
}

/** Replaces a MatMul, and any per-channel scale and bias after it, with a Gemm in normal form. */
function convertMatMulToGemm(graph: Graph, matMul: Node, weight: Tensor): void {
  const { input } = matMul;
  const [inputChannels, outputChannels] = weight.dims;
  const rank = matMul.output.dims?.length;
  const { affine, end: chainOutput } = rank
    ? composeAffinesAfter(matMul.output, rank - 1)
    : { affine: constantChannelAffine(outputChannels), end: matMul.output };
  const inputMatrix = rank === 2 ? input : flattenToRows(graph, input, inputChannels);
  const gemm = graph.addNode('Gemm', [inputMatrix], { transB: 1 }, matMul.id);
  setWeights(graph, gemm, toOutputMajor(weight, false, affine.scale), affine.shift);

  const result = inheritNameAndPrecision(gemm, matMul);
  graph.replace(chainOutput, inputMatrix === input ? result : restoreLeadingAxes(graph, result, input, outputChannels));
}

/** Brings a node into the normal form, if it multiplies an activation by a constant float32 matrix. */
function normalizeProduct(graph: Graph, node: Node): void {
  const weight = node.inputs[1]?.constant;
  if (weight?.type !== 'float32' || weight.dims.length !== 2 || !weight.size) return;
  // `asLayer` accepts a Gemm only in the normal form, and never accepts a MatMul.
  const isAlreadyNormal = asLayer(node) !== undefined;
  if (node.input.constant || isAlreadyNormal) return;
  if (node.typeUnlessExcluded === 'Gemm') normalizeGemm(graph, node, weight, weight.dims[1 - node.number('transB', 0)]);
  else convertMatMulToGemm(graph, node, weight);
}

/** Brings each product of an activation and a constant float32 matrix into the normal form. */
export const normalizeGemms: Rewrite = {
  name: 'normalize-gemms',
  apply(graph) {
    for (const node of iterateNodes(graph, 'Gemm', 'MatMul')) normalizeProduct(graph, node);
  },
};

/** Brings only the layers into the normal form that are pinned to a scheme that calibrates them. */
export const normalizePinnedGemms: Rewrite = {
  name: normalizeGemms.name,
  apply(graph) {
    for (const node of iterateNodes(graph, 'Gemm', 'MatMul')) {
      if (node.layer?.weightStorage !== 'int8') continue;
      // A weight that is tied to an embedding table is read through a Transpose, which must be folded first.
      const matrix = node.inputs[1]?.constant ? undefined : findWeightMatrix(node, 1);
      if (matrix) {
        const { tensor, isOutputMajor, inputChannels, outputChannels } = matrix;
        const isReadOutputMajor = node.number('transB', 0) === 1;
        const rowCount = isReadOutputMajor ? outputChannels : inputChannels;
        const oriented = toOutputMajor(tensor, isOutputMajor === isReadOutputMajor, new Float64Array(rowCount).fill(1));
        node.setInput(1, graph.constant(oriented, matrix.name));
      }
      normalizeProduct(graph, node);
    }
  },
};
