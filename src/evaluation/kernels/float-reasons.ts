import type { Node, Value } from '../../ir/graph/node.js';
import { findDequantizeProducer, readQdqScales, readQuantizedType } from '../../ir/graph/qdq.js';
import { clipBounds } from '../../ir/operators.js';

/** How many nodes read the integers that a Q makes. */
function fanOut(quantize: Node | undefined): number {
  if (quantize?.type !== 'QuantizeLinear') return 1;
  const readers = [...quantize.output.consumers].map(({ type, output }) =>
    type === 'DequantizeLinear' ? output.consumers.size + Number(output.pinned) : 1,
  );
  return readers.reduce((a, b) => a + b, 0);
}

export function findBiasFault(node: Node, input: Node, weight: Node): string | undefined {
  if (!node.inputs[2]) return undefined;
  const bias = findDequantizeProducer(node.inputs[2]);
  if (!bias) return node.inputs[2].constant ? undefined : 'its bias is computed at run time';
  if (readQuantizedType(bias) !== 'int32') return `its bias is ${readQuantizedType(bias)}, not int32`;
  const [inputScale, weightScales, biasScales] = [input, weight, bias].map(readQdqScales);
  if (!inputScale || !weightScales || !biasScales) return undefined;
  const wrong = Array.from({ length: Math.max(weightScales.length, biasScales.length) }).some(
    (_, o) =>
      Math.abs(biasScales[o % biasScales.length] / (inputScale[0] * weightScales[o % weightScales.length]) - 1) > 0.01,
  );
  return wrong ? 'its bias is at the wrong scale: it must be the input scale times the weight scale' : undefined;
}

export function findAxisFault(node: Node, weight: Node): string | undefined {
  const rank = weight.input.constant?.dims.length ?? 2;
  const wanted = node.type === 'Conv' || node.number('transB', 0) ? 0 : rank - 1;
  const axis = (weight.number('axis', 1) + rank) % rank;
  return (readQdqScales(weight)?.length ?? 1) > 1 && axis !== wanted
    ? `its weight scales are on axis ${axis}, not on the output channels' axis ${wanted}`
    : undefined;
}

function absorbs(quantize: Node, [low, high]: [number, number]): boolean {
  const scale = readQdqScales(quantize)?.[0] ?? 1;
  const zeroPoint = quantize.inputs[2]?.scalar ?? 0;
  const lowest = readQuantizedType(quantize) === 'int8' ? -128 : 0;
  return (lowest - zeroPoint) * scale >= low - scale / 2 && (lowest + 255 - zeroPoint) * scale <= high + scale / 2;
}

function outputFault(node: Node, input: Node): string | undefined {
  let readers = [...node.output.consumers];
  const next = node.output.soleConsumer;
  const after = next?.results[0]?.soleConsumer;
  if (next && next.type !== 'QuantizeLinear' && after?.type === 'QuantizeLinear') {
    const bounds = clipBounds(next);
    if (!bounds) return `${next.type} stands between it and its Q, and the runtime cannot fuse that`;
    if (!absorbs(after, bounds))
      return `the Q after its ${next.type} covers values that the ${next.type} cuts, so the ${next.type} stays between them`;
    readers = [after];
  }
  const quantize = readers.find(({ type }) => type === 'QuantizeLinear');
  if (!quantize) {
    if (node.type === 'Conv')
      return `there is no Q behind it${node.output.pinned ? ': its result is an output of the model' : ''}`;
    return node.type === 'MatMul' && next?.type === 'Add'
      ? 'there is no Q behind it, so the runtime merges it with its bias Add into a float Gemm'
      : undefined;
  }
  if (readers.length > 1 || node.output.pinned) return 'its float result is read by something else as well as its Q';
  if (readQuantizedType(quantize) !== readQuantizedType(input))
    return `its input is ${readQuantizedType(input)} and its output ${readQuantizedType(quantize)}`;
  const count = fanOut(quantize);
  return readQuantizedType(quantize) === 'int8' && count > 1
    ? `its output is int8 with ${count} consumers, which x64 cannot fuse: use uint8`
    : undefined;
}

/** Whether the runtime works it out at load, as it does with weights that are stored in fewer bits. */
function isFixed({ constant, producer }: Value, depth = 4): boolean {
  if (constant || !producer || !depth) return constant !== undefined;
  return producer.operands.length > 0 && producer.operands.every((operand) => isFixed(operand, depth - 1));
}

export function explainFloatLayer(node: Node): string {
  const input = findDequantizeProducer(node.inputs[0]);
  const weight = findDequantizeProducer(node.inputs[1]);
  if (node.type === 'ConvTranspose') return 'the runtime has no integer ConvTranspose';
  const second = node.inputs[1];
  if (second?.constant) return 'its weights are not quantized';
  if (!weight && second && isFixed(second))
    return 'it was written to compute in float, on weights stored in fewer bits';
  if (!weight) return 'it multiplies two computed tensors, which are not both quantized';
  if (!input) return 'there is no DQ before it: its input is float';
  if ((readQdqScales(input)?.length ?? 1) > 1)
    return 'its input has a scale for each channel, and the kernel takes only one';
  const odd = [input, weight].map(readQuantizedType).find((type) => type !== 'int8' && type !== 'uint8');
  if (odd) return `it reads ${odd}, and the kernel takes only 8-bit integers`;
  if (node.number('alpha', 1) !== 1 || node.number('beta', 1) !== 1) return 'its alpha or beta is not 1';
  const count = fanOut(input.input.producer);
  const shared =
    readQuantizedType(input) === 'int8' && count > 1
      ? `its input is int8 with ${count} consumers, which x64 cannot fuse: use uint8`
      : undefined;
  const fault = findAxisFault(node, weight) ?? findBiasFault(node, input, weight) ?? shared ?? outputFault(node, input);
  return fault ?? 'its pairs look right, but the runtime rewrote or declined them';
}
