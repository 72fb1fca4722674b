import {
  describeNewerRuntimeBenefits,
  findNewerRuntimeRequirement,
  parseMinorVersion,
  type RuntimeFeature,
} from '../../backends/targets/runtime-versions.js';
import type { Settings } from '../../backends/targets/settings.js';
import type { StoredWeights } from '../../common/api/measures.js';
import type { QuantizeResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import { listAllNodes } from '../../evaluation/kernels/kernels.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { needsFloatWeights } from '../../ir/graph/precision.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { isInt4Tensor } from '../../ir/onnx/tensors.js';
import { countWeightBytes } from '../../ir/onnx/write.js';
import { isLayer, WEIGHTED_OPS } from '../../ir/operators.js';
import { ATTENTION_OPSET } from '../../passes/lower/transformers/attention-patterns.js';
import { findQuantizedConstant, listLayerBits } from '../../quantization/schemes/matmul/layer-bits.js';

function reasonFor(reader: Node | undefined, value: Value): string {
  if (value.defaultTensor) return 'a caller may feed it';
  if (!reader) return 'it is an output';
  if (reader.excluded) return 'excluded';
  if (reader.opaque) return `it is read inside ${reader.type}`;
  if (needsFloatWeights(reader) && WEIGHTED_OPS.has(reader.type)) return 'int8 would change the answers';
  return isLayer(reader)
    ? `this form of ${reader.type} has no int8 weights`
    : `it is an operand of ${reader.type}, not a layer's weight`;
}

/** Biases and scales stay below this share of all the values. */
const LARGE_SHARE = 0.002;

function isLargeFloat({ type, size, dims }: Tensor, total: number): boolean {
  const isLarge = size >= Math.max(LARGE_CONSTANT_ELEMENTS, LARGE_SHARE * total);
  return Boolean(type?.startsWith('float')) && isLarge && dims.filter((length) => length > 1).length > 1;
}

export const getElementTypeName = (tensor: Tensor): string => tensor.type ?? (isInt4Tensor(tensor) ? 'int4' : 'other');

export function countStoredWeights(...models: Graph[]): StoredWeights {
  const constants = models
    .flatMap((model) => model.values())
    .flatMap((value) => {
      const tensor = value.constant ?? value.defaultTensor;
      return tensor ? [{ value, tensor }] : [];
    });
  const kindOf = (tensor: Tensor): string =>
    tensor.type === 'uint8' && tensor.dims.length ? 'int8' : getElementTypeName(tensor);
  const countOf = (type?: string): number =>
    sum(constants.map(({ tensor }) => (!type || kindOf(tensor) === type ? tensor.size : 0)));
  const [int4, int8, float16, float32] = ['int4', 'int8', 'float16', 'float32'].map(countOf);
  const total = countOf();
  const largeFloats = constants
    .filter(({ tensor }) => isLargeFloat(tensor, total))
    .map(({ value, tensor }) => {
      const [first] = value.consumers;
      const [reader] = first?.type === 'Cast' ? first.output.consumers : value.consumers;
      const name = reader?.label ?? value.name;
      return { name, type: String(tensor.type), bytes: tensor.byteLength, reason: reasonFor(reader, value) };
    });
  const other = total - int4 - int8 - float16 - float32;
  return { int4, int8, float16, float32, other, largeFloats: largeFloats.sort((a, b) => b.bytes - a.bytes) };
}

function featuresOf(node: Node, { opset }: Graph): RuntimeFeature[] {
  const isNarrow = (codes: Tensor | undefined): boolean => codes !== undefined && isInt4Tensor(codes);
  if (node.op === 'Attention' && opset >= ATTENTION_OPSET.to) return ['fused attention'];
  if (node.type === 'Cast') return isNarrow(node.input.constant) ? ['a Cast from 4 bits'] : [];
  if (node.type !== 'DequantizeLinear' || !node.number('block_size', 0)) return [];
  return [isNarrow(findQuantizedConstant(node.input)) ? 'group-wise 4-bit weights' : 'group-wise 8-bit weights'];
}

/** The fields of a result that tell how the weights are stored. */
export function summarizeWeightStorage(
  graphs: readonly Graph[],
  source: Graph,
  { minRuntime = Infinity }: Pick<Settings, 'minRuntime'> = {},
): Pick<QuantizeResult, 'weights' | 'meanBits' | 'needs'> {
  const weights = countStoredWeights(...graphs);
  const layers = listLayerBits(...graphs);
  const features = graphs.flatMap((graph) => listAllNodes(graph).flatMap((node) => featuresOf(node, graph)));
  const newest = graphs.reduce((a, b) => (a.opset > b.opset ? a : b));
  const needs = findNewerRuntimeRequirement(newest, source, features);
  if (needs && parseMinorVersion(needs.runtime) > minRuntime) {
    const problem = `The result would need ONNX Runtime ${needs.runtime}, for ${needs.because}`;
    throw new KenosisError('invalid-option', `${problem}. Raise --min-runtime.`);
  }
  const later = weights.int4 ? describeNewerRuntimeBenefits(minRuntime) : [];
  if (needs && later.length) needs.later = later;
  if (!layers.length) return { weights, needs };
  const meanBits = (8 * sum(graphs.map(countWeightBytes))) / (weights.int4 + weights.int8);
  // The large floats that blocks add are scales and outlier channels. The layers left out are in `floatLayers`.
  return { weights: { ...weights, largeFloats: [] }, meanBits, needs };
}
