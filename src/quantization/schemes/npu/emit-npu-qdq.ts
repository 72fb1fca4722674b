/**
 * Writes the QDQ graph for the NPU: Qualcomm's HTP, through ONNX Runtime's QNN provider. Every float tensor of every
 * quantized node gets a Q/DQ pair, in 8 or 16 bits as that node requires, except the input of a fused ReLU. Layer
 * weights are int8, and biases are int32.
 */

import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { clipBounds } from '../../../ir/operators.js';
import { emitQuantizedWeights } from '../../qdq/emit/emit.js';
import type { LayerWeights, QuantParams, Range } from '../../qdq/qdq-plan.js';
import { computeQuantParams, getStepCount } from '../../qdq/quantization-parameters.js';
import { computeAbsMax } from '../../rounding/scales.js';
import type { CalibratedGraph } from '../../transforms/calibrated-graph.js';
import { NPU_DEFAULTS } from './defaults.js';
import { isReluFusedOnNpu, listFloatInputs, listFloatOutputs } from './supported-nodes.js';

/** The type in which a node's activations are quantized. */
type ActivationType = 'uint8' | 'uint16';

/** The only output quantization parameters that the NPU's 16-bit kernels for these operators support. */
const FIXED_UINT16_OUTPUT_PARAMS: Record<string, QuantParams> = {
  Sigmoid: { type: 'uint16', scale: 2 ** -16, zeroPoint: 0 },
  Tanh: { type: 'uint16', scale: 2 ** -15, zeroPoint: 2 ** 15 },
};
const NORMALIZATION_OPS = /^(Layer|Instance|Group|Batch)Normalization$/;
const FP16_MANTISSA_BITS = 10;
/**
 * The largest magnitude allowed for a quantized bias. It is half of int32's range, which leaves room for the
 * accumulated products.
 */
const MAX_QUANTIZED_BIAS = 2 ** 30;

/** Returns the smallest range that holds zero and all of a constant's values. */
function computeConstantRange(tensor: Tensor): Range {
  let low = 0;
  let high = 0;
  for (const value of tensor.floats()) {
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  return { low, high };
}

/**
 * Returns the scale and zero point that cover a range. The zero point is 0 unless the range has negative values.
 * @param clipMax The upper bound of the Clip that produces the tensor, if one does.
 */
function computeParamsForRange(range: Range, type: ActivationType, clipMax?: number): QuantParams {
  return computeQuantParams(range, range.low < 0 ? 'asymmetric' : 'unsigned', type, clipMax);
}

function quantizeConstant(tensor: Tensor, { type, scale, zeroPoint }: QuantParams): Tensor {
  // The type is unsigned, so its number of quantization steps is also its largest value.
  const maxValue = getStepCount(type);
  const quantized = tensor
    .floats()
    .map((value) => Math.max(0, Math.min(maxValue, Math.round(value / scale) + zeroPoint)));
  return Tensor.from(type, quantized, tensor.dims);
}

/**
 * Adds a Q/DQ pair on a value, and returns the DQ's output. A constant is stored quantized, and so gets only the DQ.
 */
function addQdqPair(graph: Graph, value: Value, params: QuantParams): Value {
  const { constant, name } = value;
  const paramInputs = [graph.scalar(params.scale), graph.scalar(params.zeroPoint, params.type)];
  const quantized = constant
    ? graph.constant(quantizeConstant(constant, params), `${name}_quantized`)
    : graph.op('QuantizeLinear', [value, ...paramInputs], {}, `${name}_quantized`);
  return graph.op('DequantizeLinear', [quantized, ...paramInputs], {}, `${name}_dequantized`);
}

/** Quantizes a normalization's gamma to 8 bits and its beta to int32, like the weight and the bias of a layer. */
function quantizeNormalizationWeights(graph: Graph, node: Node, inputParams: QuantParams): void {
  const [, gamma, beta] = node.inputs;
  if (!gamma?.constant) return;
  const gammaParams = computeParamsForRange(computeConstantRange(gamma.constant), 'uint8');
  node.setInput(1, addQdqPair(graph, gamma, gammaParams));
  if (!beta?.constant) return;
  const betaScale = Math.fround(gammaParams.scale * inputParams.scale);
  const betaValues = Array.from(beta.constant.floats(), (value) => Math.round(value / betaScale));
  const quantizedBeta = graph.constant(Tensor.from('int32', betaValues));
  node.setInput(2, graph.op('DequantizeLinear', [quantizedBeta, graph.scalar(betaScale), graph.scalar(0, 'int32')]));
}

/**
 * Adjusts each weight scale, by at most 1 part in 2,048, so that the layer's requantization factor, input scale ×
 * weight scale / output scale, is exact in fp16. The NPU applies that factor in fp16 after adding the zero point, so an
 * inexact factor would shift the whole channel.
 */
function alignScalesToFp16(weights: LayerWeights, input: QuantParams, output: QuantParams): LayerWeights {
  const scales = weights.scales.map((scale) => {
    const factor = (scale * input.scale) / output.scale;
    const fp16Spacing = 2 ** (Math.floor(Math.log2(factor)) - FP16_MANTISSA_BITS);
    return (Math.round(factor / fp16Spacing) * fp16Spacing * output.scale) / input.scale;
  });
  return { ...weights, scales };
}

/** Returns a function that gives the quantization parameters of any tensor, by name, as uint8 or uint16. */
function createParamsLookup(
  { graph, ranges: calibratedRanges, weights }: CalibratedGraph,
  observedRanges: ReadonlyMap<string, Range>,
  quantizedNodeIds: ReadonlySet<string>,
  target: Target,
): (name: string, type: ActivationType) => QuantParams {
  // A data-movement operator keeps its input's parameters. So does ReduceMax, whose output may be any of its input's
  // values.
  const paramPreservingOps = [...target.dataMovementOps, 'ReduceMax'];
  const findParamsSource = (value: Value): Value => {
    const { producer } = value;
    const keepsParams =
      producer && paramPreservingOps.includes(producer.typeUnlessExcluded) && quantizedNodeIds.has(producer.id);
    return keepsParams ? findParamsSource(producer.input) : value;
  };

  // A bias has the scale inputScale · weightScale and must fit int32, which puts a lower bound on the input's scale.
  const minScales = new Map<Value, number>();
  for (const [id, { bias = [], scales }] of weights) {
    const source = findParamsSource(graph.node(id).input);
    const bounds = Array.from(
      bias,
      (value, channel) => Math.abs(value) / (scales[channel] ?? scales[0]) / MAX_QUANTIZED_BIAS,
    );
    const minScale = computeAbsMax(Float32Array.from(bounds), 0, bounds.length);
    minScales.set(source, Math.max(minScales.get(source) ?? 0, minScale));
  }

  return (name, type) => {
    const source = findParamsSource(graph.value(name));
    if (source.constant) return computeParamsForRange(computeConstantRange(source.constant), type);
    const { low, high } = required(observedRanges.get(source.name), `range of ${source.name}`);
    const clipMax = clipBounds(source.producer)?.[1];
    // An 8-bit tensor uses its calibrated range, which may be clipped, or its observed min/max if it was not
    // calibrated. A 16-bit tensor uses its observed min/max times a safety factor, which grows further if a consumer's
    // bias needs a larger scale, unless its producer's kernel has fixed output parameters.
    if (type === 'uint8')
      return computeParamsForRange(calibratedRanges.get(source.name) ?? { low, high }, type, clipMax);
    const rangeFactorForBias = ((minScales.get(source) ?? 0) * getStepCount(type)) / (high - low || 1);
    const rangeFactor = Math.max(NPU_DEFAULTS.uint16RangeFactor, rangeFactorForBias);
    return (
      FIXED_UINT16_OUTPUT_PARAMS[source.producer?.typeUnlessExcluded ?? ''] ??
      computeParamsForRange({ low: rangeFactor * low, high: rangeFactor * high }, type, clipMax)
    );
  };
}

/**
 * Returns a copy of a calibrated graph in QDQ format. Where a consumer's bit width differs from the producer's, a
 * second Q/DQ pair converts between them.
 *
 * @param observedRanges The minimum and maximum of each activation on the calibration set, by name.
 * @param nodeTypes The activation type of each node to quantize, by node id, in topological order.
 */
export function emitNpuQdq(
  calibrated: CalibratedGraph,
  observedRanges: ReadonlyMap<string, Range>,
  nodeTypes: ReadonlyMap<string, ActivationType>,
  target: Target,
): Graph {
  const graph = calibrated.graph.clone();
  const getParams = createParamsLookup(calibrated, observedRanges, new Set(nodeTypes.keys()), target);
  // Each node's tensors are listed first, since adding the pairs changes its inputs and outputs.
  const entries = [...nodeTypes].map(([id, type]) => {
    const node = graph.node(id);
    const hasWeights = calibrated.weights.has(id) || NORMALIZATION_OPS.test(node.typeUnlessExcluded);
    const inputs = hasWeights ? [node.input] : listFloatInputs(node);
    return { id, node, type, inputs, outputs: listFloatOutputs(node), isFusedRelu: isReluFusedOnNpu(node) };
  });
  const fusedReluInputs = new Set(entries.flatMap(({ node, isFusedRelu }) => (isFusedRelu ? node.input : [])));
  // Consumers of one tensor at one bit width share a pair.
  const dequantizedValues = new Map<string, Value>();
  const toKey = (type: ActivationType, value: Value): string => `${type} ${value.name}`;

  for (const { id, node, type, inputs, outputs, isFusedRelu } of entries) {
    const weights = calibrated.weights.get(id);
    if (weights) {
      const consumer = node.output.soleConsumer;
      // A node's id is the name of its first output.
      const outputName = isReluFusedOnNpu(consumer) ? required(consumer, 'fused ReLU').id : id;
      const inputParams = getParams(node.input.name, type);
      const outputParams = getParams(outputName, type);
      emitQuantizedWeights(graph, node, alignScalesToFp16(weights, inputParams, outputParams), inputParams, target);
    } else if (NORMALIZATION_OPS.test(node.typeUnlessExcluded)) {
      quantizeNormalizationWeights(graph, node, getParams(node.input.name, type));
    }

    for (const input of isFusedRelu ? [] : inputs) {
      const dequantized =
        dequantizedValues.get(toKey(type, input)) ?? addQdqPair(graph, input, getParams(input.name, type));
      dequantizedValues.set(toKey(type, input), dequantized);
      node.replaceInput(input, dequantized);
    }

    for (const output of outputs.filter((value) => !fusedReluInputs.has(value))) {
      const params = getParams(output.name, type);
      // The Q already clips to a fused ReLU's range, so it reads the ReLU's input and the ReLU becomes unused.
      const addOutputPair = (floatOutput: Value): Value =>
        addQdqPair(graph, isFusedRelu ? node.input : floatOutput, params);
      graph.insertAfterProducer(output, addOutputPair, `${output.name}_float`);
      dequantizedValues.set(toKey(type, output), output);
    }
  }
  return graph;
}
