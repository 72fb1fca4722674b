/** Accessors for QuantizeLinear and DequantizeLinear (Q/DQ) nodes, whose inputs are (x, scale, zero point). */

import type { Node, Value } from './node.js';

/** Returns the value's producer if it is a DequantizeLinear. */
export const findDequantizeProducer = (value: Value | undefined): Node | undefined =>
  value?.producer?.type === 'DequantizeLinear' ? value.producer : undefined;

/** Returns the scales of a Q or DQ node, if they are constant. */
export const readQdqScales = (node: Node | undefined): Float32Array | undefined => node?.inputs[1]?.constant?.floats();

/**
 * Returns the quantized element type of a Q or DQ node: that of its zero point, or else that of its constant input, or
 * else ONNX's default of uint8.
 */
export const readQuantizedType = (node: Node): string =>
  node.inputs[2]?.constant?.type ?? node.input.constant?.type ?? 'uint8';
