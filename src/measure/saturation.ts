import type { Node } from '../graph/node.js';
import { codeType, dequantizerOf, scalesOf } from '../graph/qdq.js';
import { product } from '../graph/tensor.js';
import { PAIR_LIMIT } from '../targets/targets.js';

/** Whether some two neighbouring products of this layer can overflow the int16 that x64 without VNNI adds them in. */
export function canSaturate(node: Node): boolean {
  const dequantize = dequantizerOf(node.inputs[1]);
  const source = dequantize?.input;
  const weight =
    source?.constant ?? (source?.producer?.type === 'QuantizeLinear' ? source.producer.input.constant : undefined);
  if (!dequantize || !weight || codeType(dequantize) !== 'int8' || weight.dims.length < 2) return false;
  const { dims } = weight;
  if (node.type === 'Conv' && dims[1] === 1 && dims[0] === node.number('group', 1) && dims[0] > 1) return false;
  const axis = node.type === 'Conv' || node.number('transB', 0) ? 1 : dims.length - 2;
  const inputs = dims[axis];
  const inner = product(dims.slice(axis + 1));
  let codes = weight.floats();
  if (weight.type === 'float32') {
    const scales = scalesOf(dequantize) ?? [1];
    const run = product(dims.slice(dequantize.number('axis', 1) + 1));
    codes = codes.map((w, i) =>
      Math.max(-128, Math.min(127, Math.round(w / scales[Math.floor(i / run) % scales.length]))),
    );
  }
  // A Conv's kernel walks the channels within each tap. A matrix is one long walk for each output.
  const taps = node.type === 'Conv' ? inner : 1;
  const at = (k: number): number => (k % inputs) * inner + Math.floor(k / inputs);
  for (let block = 0; block < codes.length; block += inputs * inner) {
    for (let base = block; base < block + inner / taps; base++) {
      for (let k = 0; k + 1 < inputs * taps; k += 2)
        if (Math.abs(codes[base + at(k)] + codes[base + at(k + 1)]) > PAIR_LIMIT) return true;
    }
  }
  return false;
}
