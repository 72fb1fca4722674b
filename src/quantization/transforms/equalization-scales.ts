import { isIdentityAffine } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer, isDepthwise } from '../../ir/graph/layer.js';
import type { Value } from '../../ir/graph/node.js';
import { isWorthScaling } from '../../ir/graph/precision.js';
import { clipBounds } from '../../ir/operators.js';
import type { ChannelRanges } from '../observers/calibration-ranges.js';
import { findUniformGates } from '../qdq/gates-from-quantized.js';
import type { Placement } from '../qdq/qdq-plan.js';
import {
  chooseQuantizationMode,
  feedsOnlyIntegerConcat,
  type QuantParamsOptions,
} from '../qdq/quantization-parameters.js';
import type { ChannelMap } from './trace-channels.js';

/** A channel that needs more was all but silent in calibration, and would saturate at once if it fired. */
export const MAX_EQUALIZATION_SCALE = 1024;
/** Gains turn a HardSwish's gate from a Clip into a Conv. That is worth it if they leave at most this share of the noise. */
const WORTH_A_GATE = 1 / 3;

/** The same, for a Mul that is there only to apply them. */
const WORTH_A_MUL = 0.6;

/** A quantized tensor: the class of each channel, and the span of grid that each needs before any gain. */
interface Demand {
  classes: Int32Array;
  spans: Float64Array;
}

const largest = (values: Float64Array): number => values.reduce((a, b) => Math.max(a, b), 0);

/** Under the zero point that suits the channels best, since they must all share one. */
function offsetSpans(low: Float64Array, high: Float64Array): Float64Array {
  const candidates = Array.from({ length: 15 }, (_, i) => {
    const below = (i + 1) / 16;
    const spans = high.map((top, c) => Math.max(0, top / (1 - below), -low[c] / below));
    return { spans, cost: spans.reduce((sum, span) => sum + span * span, 0) };
  });
  return candidates.reduce((best, next) => (next.cost < best.cost ? next : best)).spans;
}

/** Splits the tensors into groups that share no class. */
function connected(demands: Demand[]): Demand[][] {
  const byClass = new Map<number, Demand[]>();
  for (const demand of demands) {
    for (const id of demand.classes) (byClass.get(id) ?? byClass.set(id, []).get(id))?.push(demand);
  }
  const seen = new Set<Demand>();
  return demands.flatMap((start) => {
    if (seen.has(start)) return [];
    const group = new Set([start]);
    for (const demand of group) {
      seen.add(demand);
      for (const id of demand.classes) {
        for (const other of byClass.get(id) ?? []) group.add(other);
        byClass.delete(id);
      }
    }
    return [[...group]];
  });
}

export interface ScaleInputs {
  graph: Graph;
  placement: Placement;
  channelMap: ChannelMap;
  channelRanges: ReadonlyMap<string, ChannelRanges>;
  offsets: ReadonlyMap<string, Float64Array>;
  options: QuantParamsOptions;
}

/** The gain of each class that makes its channels just fill their grids. No gain is below 1. */
function fullGains({
  graph,
  placement,
  channelMap: map,
  channelRanges: envelopes,
  offsets: shifts,
  options,
}: ScaleInputs): Float64Array {
  const limits = new Float64Array(map.classCount).fill(MAX_EQUALIZATION_SCALE);
  for (const id of map.frozenClasses) limits[id] = 1;
  const demands: Demand[] = [];
  for (const [name, envelope] of envelopes) {
    const value = graph.value(name);
    const classes = map.tensors.get(name)?.classes;
    const pair = placement.pairs.get(name);
    if (!classes || !pair || pair.naive) continue;
    const [low, high] = [envelope.low, envelope.high].map((side) =>
      side.map((x, c) => x - (shifts.get(name)?.[c] ?? 0)),
    );
    const ceiling = clipBounds(value.producer)?.[1] ?? Infinity;
    classes.forEach((id, c) => {
      if (high[c] > 0) limits[id] = Math.max(1, Math.min(limits[id], ceiling / high[c]));
    });
    if (feedsOnlyIntegerConcat(value, placement) && map.tensors.has(value.soleConsumer?.id ?? '')) continue;
    const kind = chooseQuantizationMode(pair, envelope.signed, options);
    const spans =
      kind === 'asymmetric'
        ? offsetSpans(low, high)
        : high.map((top, c) => Math.max(top, -low[c]) * (kind === 'symmetric' ? 2 : 1));
    demands.push({ classes, spans });
  }

  const gains = new Float64Array(map.classCount).fill(1);
  const widest = new Float64Array(map.classCount);
  for (const group of connected(demands)) {
    const each = (visit: (id: number, span: number, index: number) => void): void => {
      for (const [index, { classes, spans }] of group.entries())
        for (let c = 0; c < classes.length; c++) visit(classes[c], spans[c], index);
    };
    // First level the channels where each is widest. Then raise those that still have room in every tensor.
    each((id, span) => {
      widest[id] = Math.max(widest[id], span);
    });
    const top = Math.max(...group.map(({ spans }) => largest(spans)));
    const ranges = group.map(() => 0);
    each((id, span, index) => {
      if (span > 0) ranges[index] = Math.max(ranges[index], span * Math.min(limits[id], top / widest[id]));
    });
    each((id, span, index) => {
      if (span > 0) limits[id] = Math.min(limits[id], ranges[index] / span);
    });
    each((id) => {
      if (widest[id] > 0) gains[id] = Math.max(1, limits[id]);
    });
  }
  return gains;
}

/**
 * The residual sums of a pre-activation network, which go on both as they are and through a Relu. Their norms were
 * folded into the weights that read them, and a full gain levels those weights again.
 */
function rectifiedSums({ graph, placement }: ScaleInputs): string[] {
  return [...placement.directIntegerNodes].filter((id) => {
    const node = graph.value(id).producer;
    return node?.op === 'Relu' && node.input.producer?.op === 'Add';
  });
}

/**
 * A dense layer that undoes a gain loses resolution in that channel's weights, so its inputs get only the square root of
 * their full gain. A depthwise layer has a scale for each channel, and loses nothing.
 */
export function chooseEqualizationScales(inputs: ScaleInputs): Float64Array {
  const dense = new Set<number>();
  for (const id of inputs.placement.integerLayers) {
    const layer = asLayer(inputs.graph.value(id).producer);
    if (layer && !isDepthwise(layer))
      for (const c of inputs.channelMap.tensors.get(layer.node.input.name)?.classes ?? []) dense.add(c);
  }
  for (const id of rectifiedSums(inputs))
    for (const c of inputs.channelMap.tensors.get(id)?.classes ?? []) dense.delete(c);
  const gains = fullGains(inputs).map((gain, id) => (dense.has(id) ? Math.sqrt(gain) : gain));
  const dropUnlessWorth = (value: Value, worth: number): void => {
    const classes = inputs.channelMap.tensors.get(value.name)?.classes ?? new Int32Array();
    const noiseLeft = classes.reduce((sum, id) => sum + gains[id] ** -2, 0) / classes.length;
    if (!isWorthScaling(value, noiseLeft <= worth)) for (const id of classes) gains[id] = 1;
  };
  for (const { input: x } of findUniformGates(inputs.graph, inputs.placement)) dropUnlessWorth(x, WORTH_A_GATE);
  for (const { output, affine } of inputs.channelMap.floatAffines)
    if (isIdentityAffine(affine)) dropUnlessWorth(inputs.graph.value(output), WORTH_A_MUL);
  return gains;
}
