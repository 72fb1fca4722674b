/**
 * Explains why ONNX Runtime did not fuse a layer of a QDQ model into an integer kernel. The runtime gives no reason, so this
 * file checks the conditions of its fusion rules on the graph. Q is QuantizeLinear, and DQ is DequantizeLinear. Each explanation
 * is a phrase for the user, in which "it" is the layer.
 */

import type { Node, Value } from '../../ir/graph/node.js';
import { findDequantizeProducer, readQdqScales, readQuantizedType } from '../../ir/graph/qdq.js';
import { clipBounds } from '../../ir/operators.js';

/** The relative difference that is tolerated between a bias's scale and the product of the input and weight scales. */
const BIAS_SCALE_TOLERANCE = 0.01;
/** The most operators between stored weights and their layer, such as a Cast and a Mul, that are traced back. */
const MAX_FOLDING_DEPTH = 4;

/** Counts the consumers of a Q's result, looking through DQs. A graph output counts as one. Returns 1 for any other node. */
function countQuantizedConsumers(quantize: Node | undefined): number {
  if (quantize?.type !== 'QuantizeLinear') return 1;
  let count = 0;
  for (const { type, output } of quantize.output.consumers)
    count += type === 'DequantizeLinear' ? output.consumers.size + Number(output.isVisibleOutsideGraph) : 1;
  return count;
}

/**
 * Describes what is wrong with a layer's bias, if anything. A quantized bias must be int32 at the input scale times the
 * weight scale. A float bias is accepted if it is constant.
 */
export function findBiasFault(layer: Node, inputDq: Node, weightDq: Node): string | undefined {
  const bias = layer.inputs[2];
  if (!bias) return undefined;
  const biasDq = findDequantizeProducer(bias);
  if (!biasDq) return bias.constant ? undefined : 'its bias is computed at run time';
  if (readQuantizedType(biasDq) !== 'int32') return `its bias is ${readQuantizedType(biasDq)}, not int32`;
  const [inputScales, weightScales, biasScales] = [inputDq, weightDq, biasDq].map(readQdqScales);
  if (!inputScales || !weightScales || !biasScales) return undefined;
  // The weights and the bias may each have one scale, or one for each output channel.
  for (let channel = 0; channel < Math.max(weightScales.length, biasScales.length); channel++) {
    const expected = inputScales[0] * weightScales[channel % weightScales.length];
    if (Math.abs(biasScales[channel % biasScales.length] / expected - 1) > BIAS_SCALE_TOLERANCE)
      return 'its bias is at the wrong scale: it must be the input scale times the weight scale';
  }
  return undefined;
}

/** Describes the fault if a layer's per-channel weight scales are not along its output channels. */
export function findAxisFault(layer: Node, weightDq: Node): string | undefined {
  const rank = weightDq.input.constant?.dims.length ?? 2;
  const outputChannelAxis = layer.type === 'Conv' || layer.number('transB', 0) ? 0 : rank - 1;
  const scaleAxis = (weightDq.number('axis', 1) + rank) % rank;
  const isPerChannel = (readQdqScales(weightDq)?.length ?? 1) > 1;
  return isPerChannel && scaleAxis !== outputChannelAxis
    ? `its weight scales are on axis ${scaleAxis}, not on the output channels' axis ${outputChannelAxis}`
    : undefined;
}

/** Returns whether an 8-bit Q's range lies within a Relu's or Clip's bounds, so that the runtime can drop the activation. */
function makesClipRedundant(quantize: Node, [clipMin, clipMax]: [number, number]): boolean {
  const scale = readQdqScales(quantize)?.[0] ?? 1;
  const zeroPoint = quantize.inputs[2]?.scalar ?? 0;
  const [quantizedMin, quantizedMax] = readQuantizedType(quantize) === 'int8' ? [-128, 127] : [0, 255];
  const rangeMin = (quantizedMin - zeroPoint) * scale;
  const rangeMax = (quantizedMax - zeroPoint) * scale;
  return rangeMin >= clipMin - scale / 2 && rangeMax <= clipMax + scale / 2;
}

/** Describes what prevents fusion on a layer's output side, if anything. */
function findOutputFault(layer: Node, inputDq: Node): string | undefined {
  let consumers = [...layer.output.consumers];
  const next = layer.output.soleConsumer;
  const afterNext = next?.results[0]?.soleConsumer;
  if (next && next.type !== 'QuantizeLinear' && afterNext?.type === 'QuantizeLinear') {
    const bounds = clipBounds(next);
    if (!bounds) return `${next.type} stands between it and its Q, and the runtime cannot fuse that`;
    if (!makesClipRedundant(afterNext, bounds))
      return `the Q after its ${next.type} covers values that the ${next.type} clips, so the ${next.type} stays between them`;
    consumers = [afterNext];
  }
  const quantize = consumers.find(({ type }) => type === 'QuantizeLinear');
  if (!quantize) {
    if (layer.type === 'Conv')
      return `there is no Q after it${layer.output.isVisibleOutsideGraph ? ': its result is an output of the model' : ''}`;
    // A Gemm or a MatMul has integer kernels with a float output, so it needs no Q.
    return layer.type === 'MatMul' && next?.type === 'Add'
      ? 'there is no Q after it, so the runtime merges it with its bias Add into a float Gemm'
      : undefined;
  }
  if (consumers.length > 1 || layer.output.isVisibleOutsideGraph)
    return 'its float result is read by something else as well as its Q';
  const inputType = readQuantizedType(inputDq);
  const outputType = readQuantizedType(quantize);
  if (outputType !== inputType) return `its input is ${inputType} and its output ${outputType}`;
  const consumerCount = countQuantizedConsumers(quantize);
  return outputType === 'int8' && consumerCount > 1
    ? `its output is int8 with ${consumerCount} consumers, which x64 cannot fuse: use uint8`
    : undefined;
}

/** Describes the fault if a layer's input is int8 and has other consumers. On x64, the runtime fuses shared tensors only as uint8. */
function findSharedInputFault(inputDq: Node): string | undefined {
  const consumerCount = countQuantizedConsumers(inputDq.input.producer);
  return readQuantizedType(inputDq) === 'int8' && consumerCount > 1
    ? `its input is int8 with ${consumerCount} consumers, which x64 cannot fuse: use uint8`
    : undefined;
}

/** Returns whether a value depends only on constants, so that the runtime folds it when it loads the model. */
function isConstantFoldable({ constant, producer }: Value, depth = MAX_FOLDING_DEPTH): boolean {
  if (constant) return true;
  if (!producer || depth === 0) return false;
  return producer.operands.length > 0 && producer.operands.every((operand) => isConstantFoldable(operand, depth - 1));
}

/** Returns why a layer that is known to run in float was not fused. Of several causes, only the first is given. */
export function explainFloatLayer(layer: Node): string {
  if (layer.type === 'ConvTranspose') return 'the runtime has no integer ConvTranspose';
  const weights = layer.inputs[1];
  const inputDq = findDequantizeProducer(layer.inputs[0]);
  const weightDq = findDequantizeProducer(weights);
  if (weights?.constant) return 'its weights are not quantized';
  if (!weightDq && weights && isConstantFoldable(weights))
    return 'it was written to compute in float, on weights stored in fewer bits';
  if (!weightDq) return 'it multiplies two computed tensors, which are not both quantized';
  if (!inputDq) return 'there is no DQ before it: its input is float';
  if ((readQdqScales(inputDq)?.length ?? 1) > 1)
    return 'its input is quantized per-channel, and the kernel takes only a per-tensor scale';
  const unsupportedType = [inputDq, weightDq]
    .map(readQuantizedType)
    .find((type) => type !== 'int8' && type !== 'uint8');
  if (unsupportedType) return `it reads ${unsupportedType}, and the kernel takes only 8-bit integers`;
  if (layer.number('alpha', 1) !== 1 || layer.number('beta', 1) !== 1) return 'its alpha or beta is not 1';
  return (
    findAxisFault(layer, weightDq) ??
    findBiasFault(layer, inputDq, weightDq) ??
    findSharedInputFault(inputDq) ??
    findOutputFault(layer, inputDq) ??
    'its Q/DQ pairs look right, but the runtime rewrote them or did not fuse them'
  );
}
