import { MAX_WEIGHT_PAIR_SUM } from '../../backends/targets/targets.js';
import type { Node } from '../../ir/graph/node.js';
import { findDequantizeProducer, readQdqScales, readQuantizedType } from '../../ir/graph/qdq.js';
import { product } from '../../ir/graph/tensor.js';

/** For the operators that take integers as they are, which input holds the weights. */
const WEIGHT_INPUTS = new Map([
  ...['QLinearConv', 'QLinearMatMul', 'QGemm'].map((type) => [type, 3] as const),
  ...['ConvInteger', 'MatMulInteger', 'MatMulIntegerToFloat', 'DynamicQuantizeMatMul'].map((op) => [op, 1] as const),
]);

/** A layer's weights, if they are int8 or become so at load. */
function int8Weights(node: Node): { dims: readonly number[]; codes: Float32Array } | undefined {
  const dequantize = findDequantizeProducer(node.inputs[1]);
  const source = dequantize?.input ?? node.inputs[WEIGHT_INPUTS.get(node.type) ?? -1];
  if (source?.constant?.type === 'int8') return { dims: source.constant.dims, codes: source.constant.floats() };
  const weight = source?.producer?.type === 'QuantizeLinear' ? source.producer.input.constant : undefined;
  if (!dequantize || !weight || readQuantizedType(dequantize) !== 'int8') return undefined;
  const scales = readQdqScales(dequantize) ?? [1];
  const run = product(weight.dims.slice(dequantize.number('axis', 1) + 1));
  const codes = weight
    .floats()
    .map((w, i) => Math.max(-128, Math.min(127, Math.round(w / scales[Math.floor(i / run) % scales.length]))));
  return { dims: weight.dims, codes };
}

/** Whether some two neighbouring products of this layer can overflow the int16 that x64 without VNNI adds them in. */
export function canSaturate(node: Node): boolean {
  const weights = int8Weights(node);
  if (!weights || weights.dims.length < 2) return false;
  const { dims, codes } = weights;
  const isConv = node.type.includes('Conv');
  if (isConv && dims[1] === 1 && dims[0] === node.number('group', 1) && dims[0] > 1) return false;
  const axis = isConv || node.number('transB', 0) ? 1 : dims.length - 2;
  const inputs = dims[axis];
  const inner = product(dims.slice(axis + 1));
  // A Conv's kernel walks the channels within each tap. A matrix is one long walk for each output.
  const taps = isConv ? inner : 1;
  const at = (k: number): number => (k % inputs) * inner + Math.floor(k / inputs);
  for (let block = 0; block < codes.length; block += inputs * inner) {
    for (let base = block; base < block + inner / taps; base++) {
      for (let k = 0; k + 1 < inputs * taps; k += 2)
        if (Math.abs(codes[base + at(k)] + codes[base + at(k + 1)]) > MAX_WEIGHT_PAIR_SUM) return true;
    }
  }
  return false;
}
