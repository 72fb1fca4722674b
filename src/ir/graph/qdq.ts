import type { Node, Value } from './node.js';

export const dequantizerOf = (value: Value | undefined): Node | undefined =>
  value?.producer?.type === 'DequantizeLinear' ? value.producer : undefined;
export const scalesOf = (node: Node | undefined): Float32Array | undefined => node?.inputs[1]?.constant?.floats();
export const codeType = (node: Node): string => node.inputs[2]?.constant?.type ?? node.input.constant?.type ?? 'uint8';
