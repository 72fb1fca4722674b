/**
 * Turns the calibrated ranges of activations into quantization parameters: a scale and a zero point for each Q/DQ pair.
 *
 * `placement.pairs` holds the pairs by tensor name. A node's `id` is the name of its first output, so it also finds the
 * pair on that output. A pair's `paramsSource` names the tensor whose parameters the pair uses, which may be its own.
 */
import type { Settings } from '../../backends/targets/settings.js';
import type { Target } from '../../backends/targets/targets.js';
import { required } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { TrainedQuantizer, Value } from '../../ir/graph/node.js';
import { clipBounds } from '../../ir/operators.js';
import { CONCAT_PARAMS_SHARING } from './defaults.js';
import { isOnlyReadByConcat } from './integer-region.js';
import type { Placement, QdqPair, QuantParams, Range } from './qdq-plan.js';

/**
 * The settings that quantization parameters depend on. `activations` is the user's choice of symmetric or asymmetric
 * ranges.
 */
export type QuantParamsOptions = Pick<Settings, 'target' | 'activations' | 'activationType'>;

/**
 * How a range maps to quantized values:
 * - `unsigned`: [0, high], for a tensor that is never negative. Zero is the lowest quantized value.
 * - `symmetric`: ±max(|low|, high). Zero is the middle quantized value.
 * - `asymmetric`: [low, high], extended to include zero. The zero point lies wherever zero falls.
 */
export type QuantizationMode = 'unsigned' | 'symmetric' | 'asymmetric';

const INT8_MAX = 127;
const UINT8_MAX = 255;
const UINT16_MAX = 65535;
/** The difference between a uint8 value and the int8 value that stands for the same real number. */
const INT8_TO_UINT8_OFFSET = 128;
/** The relative spacing of float32 values. */
const FLOAT32_EPSILON = 2 ** -23;
/** A narrower range is treated as all zeros, so that the product of two scales stays a normal float32. */
const MIN_RANGE_WIDTH = 1e-12;

/** Returns the mode of a pair. `hasNegativeValues` describes the calibrated range of the pair's tensor. */
export function chooseQuantizationMode(
  pair: QdqPair,
  hasNegativeValues: boolean,
  { target, activations }: QuantParamsOptions,
): QuantizationMode {
  if (target.requiresSymmetricInt8) return 'symmetric';
  if (!hasNegativeValues) return 'unsigned';
  const isAsymmetric = activations === 'asymmetric' || (activations === 'auto' && pair.prefersAsymmetric);
  return isAsymmetric ? 'asymmetric' : 'symmetric';
}

/** Returns the 8-bit step size (the scale) that covers a range. */
export function computeStepSize({ low, high }: Range, mode: QuantizationMode): number {
  if (mode === 'symmetric') return Math.max(-low, high) / INT8_MAX;
  const lowestValue = mode === 'asymmetric' ? Math.min(low, 0) : 0;
  return (Math.max(high, 0) - lowestValue) / UINT8_MAX;
}

/**
 * Returns the number of steps between a type's lowest and highest value. That is 255 for int8 as well as for uint8.
 */
export function getStepCount(type: QuantParams['type']): number {
  return type === 'uint16' ? UINT16_MAX : UINT8_MAX;
}

/**
 * Returns the scale and zero point that cover a range. The `symmetric` mode is valid only for the 8-bit types.
 *
 * @param ceiling The upper bound of the Clip that produces the tensor, such as 6 for ReLU6. Only `unsigned` uses it.
 */
export function computeQuantParams(
  range: Range,
  mode: QuantizationMode,
  type: QuantParams['type'],
  ceiling = Infinity,
): QuantParams {
  const stepCount = getStepCount(type);
  const eightBitStep = computeStepSize(range, mode);
  const hasWidth = eightBitStep * UINT8_MAX > MIN_RANGE_WIDTH;
  // A tensor that was zero on every sample still needs a scale.
  let scale = Math.fround(hasWidth ? eightBitStep / (stepCount / UINT8_MAX) : 1 / stepCount);

  if (mode === 'unsigned') {
    // ONNX Runtime removes a Clip only if the whole quantized range lies within its bounds, so the scale is rounded
    // down.
    scale = Math.min(scale, Math.fround(ceiling / stepCount));
    while (Math.fround(scale * stepCount) > ceiling) scale = Math.fround(scale * (1 - FLOAT32_EPSILON));
    return { type, scale, zeroPoint: type === 'int8' ? -INT8_TO_UINT8_OFFSET : 0 };
  }

  const unsignedZeroPoint =
    mode === 'symmetric' ? INT8_TO_UINT8_OFFSET : Math.min(stepCount, Math.round(-Math.min(range.low, 0) / scale));
  return { type, scale, zeroPoint: type === 'int8' ? unsignedZeroPoint - INT8_TO_UINT8_OFFSET : unsignedZeroPoint };
}

/**
 * Returns the parameters with a trained quantizer's scale. Where the target allows, its lowest level is the type's lowest
 * value, so that the Q's saturation does the work of any Relu that the quantizer has absorbed.
 */
function toTrainedParams(
  { scale, minLevel }: TrainedQuantizer,
  type: QuantParams['type'],
  target: Target,
): QuantParams {
  const lowestValue = type === 'int8' ? -INT8_TO_UINT8_OFFSET : 0;
  return { type, scale, zeroPoint: target.requiresSymmetricInt8 ? 0 : lowestValue - minLevel };
}

/** Returns the interval of real values that 8-bit parameters can represent. */
export function computeRepresentableRange({ type, scale, zeroPoint }: QuantParams): Range {
  const lowest = type === 'int8' ? -INT8_TO_UINT8_OFFSET : 0;
  return { low: (lowest - zeroPoint) * scale, high: (lowest + UINT8_MAX - zeroPoint) * scale };
}

/**
 * Returns whether a tensor's only consumer is an int8 Concat. The Concat would requantize the tensor in any case, so
 * giving it the Concat's parameters from the start loses nothing and saves that work.
 */
export function feedsOnlyIntegerConcat(value: Value, placement: Placement): boolean {
  const concat = isOnlyReadByConcat(value) ? value.soleConsumer : undefined;
  return concat !== undefined && placement.integerNodes.has(concat.id) && placement.pairs.has(concat.id);
}

/** Returns whether a tensor that flows into a Concat may take the Concat's parameters in place of `tensorParams`. */
function canAdoptConcatParams(
  tensor: Value,
  tensorParams: QuantParams,
  concatParams: QuantParams,
  placement: Placement,
): boolean {
  const tensorRange = computeRepresentableRange(tensorParams);
  const concatRange = computeRepresentableRange(concatParams);
  // A Relu or a Clip is fused only if the Q after it saturates within its bounds.
  const bounds = clipBounds(tensor.producer);
  if (bounds && (concatRange.low < bounds[0] || Math.fround(concatRange.high) > bounds[1])) return false;
  if (feedsOnlyIntegerConcat(tensor, placement)) return true;

  // Other nodes read the tensor too, so it must keep its range, to within one step, and most of its resolution.
  const step = tensorParams.scale;
  const coversTensor = concatRange.high >= tensorRange.high - step && concatRange.low <= tensorRange.low + step;
  return coversTensor && concatParams.scale <= step * CONCAT_PARAMS_SHARING.maxScaleRatio;
}

/**
 * Returns the parameters of every Q/DQ pair, by tensor name. Tensors that share parameters get the same object.
 *
 * @param ranges The calibrated range of each *source* tensor: one whose parameters are neither inherited nor trained.
 */
export function chooseQuantParams(
  graph: Graph,
  placement: Placement,
  ranges: ReadonlyMap<string, Range>,
  options: QuantParamsOptions,
): Map<string, QuantParams> {
  const type = options.target.requiresSymmetricInt8 ? 'int8' : options.activationType;
  const paramsBySource = new Map<string, QuantParams>();
  for (const [name, pair] of placement.pairs) {
    if (pair.paramsSource !== name) continue;
    if (pair.trainedQuantizer) {
      paramsBySource.set(name, toTrainedParams(pair.trainedQuantizer, type, options.target));
      continue;
    }
    const range = required(ranges.get(name), `range of ${name}`);
    const mode = chooseQuantizationMode(pair, range.low < 0, options);
    const ceiling = clipBounds(graph.value(name).producer)?.[1];
    paramsBySource.set(name, computeQuantParams(range, mode, type, ceiling));
  }
  const getSource = (name: string): string => required(placement.pairs.get(name), `pair on ${name}`).paramsSource;
  const getParams = (name: string): QuantParams =>
    required(paramsBySource.get(getSource(name)), `quantization parameters of ${name}`);

  // The inputs of an int8 Concat adopt its parameters where they can, which saves requantizing them. The last Concat
  // goes first, so that its parameters spread through nested Concats. A source adopts parameters only once.
  const adoptingSources = new Set<string>();
  for (const concat of graph.nodes().reverse()) {
    if (
      concat.typeUnlessExcluded !== 'Concat' ||
      !placement.integerNodes.has(concat.id) ||
      !placement.pairs.has(concat.id)
    )
      continue;
    for (const source of concat.operands.map(({ name }) => getSource(name))) {
      if (adoptingSources.has(source) || placement.pairs.get(source)?.trainedQuantizer) continue;
      if (!canAdoptConcatParams(graph.value(source), getParams(source), getParams(concat.id), placement)) continue;
      paramsBySource.set(source, getParams(concat.id));
      adoptingSources.add(source);
    }
  }
  return new Map([...placement.pairs.keys()].map((name) => [name, getParams(name)]));
}
