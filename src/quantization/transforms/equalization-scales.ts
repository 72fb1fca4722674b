/**
 * Chooses the per-channel scales of cross-layer equalization, which enlarge small channels toward their tensor's
 * quantization range.
 *
 * Channels that must share a scale, such as the two operands of a residual Add, form a *class*, and each class gets one
 * scale. A channel's *span* is the width of the quantization range that it would need by itself. A node's id is the
 * name of its first output.
 */

import { isIdentityAffine } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer, isDepthwise } from '../../ir/graph/layer.js';
import type { Value } from '../../ir/graph/node.js';
import { isWorthScaling } from '../../ir/graph/precision.js';
import { clipBounds } from '../../ir/operators.js';
import type { ChannelRanges } from '../observers/calibration-ranges.js';
import { findUniformHardSwishGates } from '../qdq/gates-from-quantized.js';
import type { Placement } from '../qdq/qdq-plan.js';
import {
  chooseQuantizationMode,
  feedsOnlyIntegerConcat,
  type QuantParamsOptions,
} from '../qdq/quantization-parameters.js';
import { computeChannelScale, EVEN_SPLIT_EXPONENT } from './channel-scale.js';
import { EQUALIZATION } from './defaults.js';
import type { ChannelMap } from './trace-channels.js';

/** The largest factor by which equalization multiplies a channel. */
export const MAX_EQUALIZATION_SCALE = EQUALIZATION.maxScale;

/** The graph and statistics from which the scales are chosen. */
export interface ScaleInputs {
  graph: Graph;
  /** The positions of the Q/DQ pairs. */
  placement: Placement;
  /** The class of each channel of each tensor. */
  channelMap: ChannelMap;
  /** The per-channel calibration ranges before equalization, by tensor name. */
  channelRanges: ReadonlyMap<string, ChannelRanges>;
  /** The per-channel offsets that are subtracted before scaling, by tensor name. */
  offsets: ReadonlyMap<string, Float64Array>;
  options: QuantParamsOptions;
}

/** The class and the unscaled span of each channel of one quantized tensor. */
interface TensorSpans {
  classes: Int32Array;
  spans: Float64Array;
}

const findMax = (values: Float64Array): number => values.reduce((a, b) => Math.max(a, b), 0);

/**
 * Returns the spans under asymmetric quantization. All channels share a zero point, so several positions of it are
 * tried, and the one with the smallest sum of squared spans is taken.
 */
function computeAsymmetricSpans(low: Float64Array, high: Float64Array): Float64Array {
  const { zeroPointIntervals } = EQUALIZATION;
  const candidates = Array.from({ length: zeroPointIntervals - 1 }, (_, i) => {
    const fractionBelowZero = (i + 1) / zeroPointIntervals;
    const spans = high.map((top, c) => Math.max(0, top / (1 - fractionBelowZero), -low[c] / fractionBelowZero));
    return { spans, noise: spans.reduce((sum, span) => sum + span * span, 0) };
  });
  return candidates.reduce((best, next) => (next.noise < best.noise ? next : best)).spans;
}

/** Groups the tensors into connected components, where two tensors are connected if they share a class. */
function findConnectedTensors(tensors: TensorSpans[]): TensorSpans[][] {
  const tensorsByClass = new Map<number, TensorSpans[]>();
  for (const tensor of tensors) {
    for (const id of tensor.classes) {
      if (!tensorsByClass.has(id)) tensorsByClass.set(id, []);
      tensorsByClass.get(id)?.push(tensor);
    }
  }
  const visited = new Set<TensorSpans>();
  const groups: TensorSpans[][] = [];
  for (const start of tensors) {
    if (visited.has(start)) continue;
    // Iterating over a Set also visits the entries that are added meanwhile, so this is a breadth-first search.
    const group = new Set([start]);
    for (const tensor of group) {
      visited.add(tensor);
      for (const id of tensor.classes) {
        for (const neighbor of tensorsByClass.get(id) ?? []) group.add(neighbor);
        tensorsByClass.delete(id);
      }
    }
    groups.push([...group]);
  }
  return groups;
}

/** Returns the spans of each quantized tensor, and the largest scale that the graph allows for each class. */
function collectConstraints(inputs: ScaleInputs): { tensors: TensorSpans[]; maxScales: Float64Array } {
  const { graph, placement, channelMap, channelRanges, offsets, options } = inputs;
  const maxScales = new Float64Array(channelMap.classCount).fill(EQUALIZATION.maxScale);
  // A frozen class reaches a node that could not undo a scale.
  for (const id of channelMap.frozenClasses) maxScales[id] = 1;
  const tensors: TensorSpans[] = [];
  for (const [name, ranges] of channelRanges) {
    const value = graph.value(name);
    const classes = channelMap.tensors.get(name)?.classes;
    const pair = placement.pairs.get(name);
    // `--placement naive`, a baseline for comparisons, adds Q/DQ pairs before activation functions. Those must not affect the
    // scales.
    if (!classes || !pair || pair.naive) continue;
    const subtractOffset = (bound: number, c: number): number => bound - (offsets.get(name)?.[c] ?? 0);
    const low = ranges.low.map(subtractOffset);
    const high = ranges.high.map(subtractOffset);

    // After a Clip such as ReLU6, a scaled channel must still stay below the upper bound.
    const upperBound = clipBounds(value.producer)?.[1] ?? Infinity;
    classes.forEach((id, c) => {
      if (high[c] > 0) maxScales[id] = Math.max(1, Math.min(maxScales[id], upperBound / high[c]));
    });

    // A tensor that only feeds a Concat takes the Concat's quantization parameters, so only the Concat's range matters.
    if (feedsOnlyIntegerConcat(value, placement) && channelMap.tensors.has(value.soleConsumer?.id ?? '')) continue;
    const mode = chooseQuantizationMode(pair, ranges.hasNegativeValues, options);
    const spans =
      mode === 'asymmetric'
        ? computeAsymmetricSpans(low, high)
        : high.map((top, c) => Math.max(top, -low[c]) * (mode === 'symmetric' ? 2 : 1));
    tensors.push({ classes, spans });
  }
  return { tensors, maxScales };
}

/**
 * Returns each class's *full scale*, at which its channels just fill their quantization ranges, or the square root of it
 * for the `squareRootClasses`. None is below 1.
 */
function computeClassScales(inputs: ScaleInputs, squareRootClasses: ReadonlySet<number>): Float64Array {
  const { tensors, maxScales } = collectConstraints(inputs);
  const scales = new Float64Array(inputs.channelMap.classCount).fill(Infinity);
  const widestSpans = new Float64Array(inputs.channelMap.classCount);
  for (const group of findConnectedTensors(tensors)) {
    const forEachChannel = (visit: (classId: number, span: number, tensorIndex: number) => void): void => {
      for (const [tensorIndex, { classes, spans }] of group.entries())
        for (let c = 0; c < classes.length; c++) visit(classes[c], spans[c], tensorIndex);
    };
    // 1. Find each class's widest span over all the tensors, and the widest of those.
    forEachChannel((id, span) => {
      widestSpans[id] = Math.max(widestSpans[id], span);
    });
    const widestInGroup = Math.max(...group.map(({ spans }) => findMax(spans)));

    // 2. Find the range that each tensor needs once every class is scaled up to that width.
    const tensorRanges = group.map(() => 0);
    forEachChannel((id, span, tensorIndex) => {
      const levelingScale = computeChannelScale(widestSpans[id], widestInGroup, 1, maxScales[id]);
      if (span > 0) tensorRanges[tensorIndex] = Math.max(tensorRanges[tensorIndex], span * levelingScale);
    });

    // 3. Give each class the largest scale at which it still fits those ranges in every tensor.
    forEachChannel((id, span, tensorIndex) => {
      const exponent = squareRootClasses.has(id) ? EVEN_SPLIT_EXPONENT : 1;
      if (span > 0)
        scales[id] = Math.min(
          scales[id],
          computeChannelScale(span, tensorRanges[tensorIndex], exponent, maxScales[id]),
        );
    });
  }
  return scales.map((scale, id) => (widestSpans[id] > 0 ? Math.max(1, scale) : 1));
}

/**
 * Finds the outputs of the Relus that follow an Add and run directly on quantized values, as on the residual stream of
 * a pre-activation ResNet.
 */
function findPreActivationRelus({ graph, placement }: ScaleInputs): string[] {
  return [...placement.directIntegerNodes].filter((id) => {
    const node = graph.value(id).producer;
    return node?.typeUnlessExcluded === 'Relu' && node.input.producer?.typeUnlessExcluded === 'Add';
  });
}

/**
 * Returns the equalization scale of each class.
 *
 * A layer undoes a scale by shrinking its weights on that input channel, and those weights lose resolution. So the
 * inputs of a non-depthwise layer get only the square root of their full scale, which splits the loss between weights and
 * activations. A depthwise layer has a weight scale per channel and loses nothing, so its inputs get the full scale.
 */
export function chooseEqualizationScales(inputs: ScaleInputs): Float64Array {
  const { graph, placement, channelMap } = inputs;
  const getClasses = (name: string): Int32Array => channelMap.tensors.get(name)?.classes ?? new Int32Array();

  const squareRootClasses = new Set<number>();
  for (const layerId of placement.integerLayers) {
    const layer = asLayer(graph.value(layerId).producer);
    if (layer && !isDepthwise(layer)) for (const id of getClasses(layer.node.input.name)) squareRootClasses.add(id);
  }
  // In a pre-activation network, batch norms were folded into the weights that read these tensors. That made the
  // weights uneven, and undoing the full scale evens them out again.
  for (const name of findPreActivationRelus(inputs)) for (const id of getClasses(name)) squareRootClasses.delete(id);
  const scales = computeClassScales(inputs, squareRootClasses);

  // In two places the scales slow the model down: at the input of a HardSwish, whose HardSigmoid (its *gate*) then
  // needs a depthwise Conv, and in a Mul by ones that exists only to apply the scales. The scales stay there if the
  // sensitivity analysis chose to scale that tensor. Where the analysis made no choice, the scales stay if they cut the
  // rounding noise to at most the fraction `maxNoiseRatio`.
  const resetUnlessWorthwhile = (value: Value, maxNoiseRatio: number): void => {
    const classes = getClasses(value.name);
    const noiseRatio = classes.reduce((sum, id) => sum + scales[id] ** -2, 0) / classes.length;
    const ifUndecided = noiseRatio <= maxNoiseRatio;
    if (!isWorthScaling(value, ifUndecided)) for (const id of classes) scales[id] = 1;
  };
  // A gate is *uniform* if its slope and offset are the same in every channel, as they are before any scaling.
  for (const { input } of findUniformHardSwishGates(graph, placement))
    resetUnlessWorthwhile(input, EQUALIZATION.maxNoiseRatioForGate);
  // `floatAffines` are the per-channel Muls and Adds that run in float. An identity among them is such a Mul by ones.
  for (const { output, affine } of channelMap.floatAffines)
    if (isIdentityAffine(affine)) resetUnlessWorthwhile(graph.value(output), EQUALIZATION.maxNoiseRatioForMul);
  return scales;
}
