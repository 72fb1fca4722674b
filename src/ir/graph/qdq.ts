import type { Node, Value } from './node.js';

export const findDequantizeProducer = (value: Value | undefined): Node | undefined =>
  value?.producer?.type === 'DequantizeLinear' ? value.producer : undefined;
export const readQdqScales = (node: Node | undefined): Float32Array | undefined => node?.inputs[1]?.constant?.floats();
export const readQuantizedType = (node: Node): string =>
  node.inputs[2]?.constant?.type ?? node.input.constant?.type ?? 'uint8';
