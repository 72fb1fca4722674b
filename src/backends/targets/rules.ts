/**
 * The rules of runtimes that accept only part of ONNX, and that Kenosis cannot load a model into. Every graph that is written
 * for such a runtime must pass them.
 */

import type { Node, Value } from '../../ir/graph/node.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { isInt4Tensor } from '../../ir/onnx/tensors.js';
import { isQuantizeOrDequantize } from '../../ir/operators.js';

/**
 * Returns what a runtime would refuse about a node, as a phrase that follows the node's name, or undefined.
 * `findConstant` also finds the constants of the graphs around a subgraph.
 */
export type NodeRule = (
  node: Node,
  findConstant: (value: Value | undefined) => Tensor | undefined,
) => string | undefined;

/** The rules of TensorRT's explicit quantization. */
export const TENSORRT_RULES: readonly NodeRule[] = [
  (node, findConstant) => {
    const readsInt8 = node.operands.some((operand) => findConstant(operand)?.type === 'int8');
    return readsInt8 && !isQuantizeOrDequantize(node)
      ? 'reads an int8 constant, as only a DequantizeLinear may'
      : undefined;
  },
  (node, findConstant) => {
    if (!isQuantizeOrDequantize(node)) return undefined;
    const zeroPoint = findConstant(node.inputs[2]);
    const isSymmetricInt8 = zeroPoint?.type === 'int8' && zeroPoint.numbers().every((value) => value === 0);
    return isSymmetricInt8 && !node.number('block_size', 0)
      ? undefined
      : 'is not per-tensor or per-channel int8 with zero point 0';
  },
  ({ type }) =>
    /^(DynamicQuantizeLinear|(MatMul|Conv)Integer|QLinear.*)$/.test(type) ? 'is an integer operator' : undefined,
];

/** The rules of the reduced build of onnxruntime-web that transformers.js uses, on WebAssembly and on WebGPU. */
export const BROWSER_RULES: readonly NodeRule[] = [
  (node, findConstant) => {
    const constants = node.operands.flatMap((operand) => findConstant(operand) ?? []);
    return constants.some(isInt4Tensor) ? 'reads an int4 tensor' : undefined;
  },
];

/** The rules that keep a model within what OpenCV's DNN module computes correctly. */
export const OPENCV_RULES: readonly NodeRule[] = [
  (node) => {
    const readsQuantized = node.operands.some(({ producer }) => producer?.type === 'QuantizeLinear');
    const mayReadQuantized = node.type === 'DequantizeLinear' || node.type === 'Shape';
    return readsQuantized && !mayReadQuantized ? 'works directly on quantized values' : undefined;
  },
];
