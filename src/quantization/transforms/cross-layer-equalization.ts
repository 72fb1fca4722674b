/**
 * Cross-layer equalization (CLE): Nagel et al., "Data-Free Quantization Through Weight Equalization and Bias
 * Correction", 2019.
 *
 * An activation tensor is quantized per tensor, so a channel with a small range gets few quantized values. Scaling that
 * channel up in the layer that produces it, and down in the layers that read it, leaves the float function unchanged.
 * Unlike the paper, this takes the scales from calibrated activation ranges, and also centers the channels of tensors
 * that have negative values, by offsets that go into the biases.
 */

import type { Settings } from '../../backends/targets/settings.js';
import type { Job } from '../../common/job.js';
import type { Graph } from '../../ir/graph/graph.js';
import { isReluLike } from '../../ir/operators.js';
import { runPass } from '../../passes/pass.js';
import {
  type ChannelRanges,
  computeChannelRanges,
  computeTensorRange,
  type RangeFitOptions,
} from '../observers/calibration-ranges.js';
import type { MinMaxStatistics } from '../observers/min-max.js';
import type { Placement, Range } from '../qdq/qdq-plan.js';
import { type ChannelTransforms, createChannelTransforms, createEqualizationPass } from './apply-equalization.js';
import { chooseEqualizationOffsets } from './equalization-offsets.js';
import { chooseEqualizationScales } from './equalization-scales.js';
import type { ChannelMap } from './trace-channels.js';

/**
 * One way to derive calibration ranges and equalization from min/max statistics. The empty config is plain min/max
 * calibration.
 */
export interface RangeConfig extends RangeFitOptions {
  /** Whether to scale each channel up toward the range of its tensor. */
  equalizationScales?: boolean;
  /** Whether to center each channel on zero, in the tensors that have negative values. */
  equalizationOffsets?: boolean;
}

/** An equalized float graph, with the calibration ranges that fit it. */
export interface EqualizedGraph {
  graph: Graph;
  /** The per-channel scales and offsets that equalization applied, by tensor name. */
  channelTransforms: ChannelTransforms;
  /** The calibration range of each quantized tensor after equalization, by tensor name. */
  ranges: Map<string, Range>;
  /**
   * Computes the ranges that plain min/max calibration gives for the equalized tensors, with no margin and no clipping.
   */
  computeMinMaxRanges(): Map<string, Range>;
}

/** The inputs of equalization that are the same for every range config. */
export interface EqualizationInputs {
  graph: Graph;
  /** The positions of the Q/DQ pairs. */
  placement: Placement;
  /** The *class* of each channel of each tensor. A class is a set of channels that must share one scale. */
  channelMap: ChannelMap;
  /** The resolved user options, with which the equalization pass runs. */
  options: Settings;
}

/**
 * Equalizes a copy of the graph, so that each channel of a quantized tensor uses as much of the tensor's range as it
 * can.
 */
export async function equalizeChannels(
  inputs: EqualizationInputs,
  minMax: ReadonlyMap<string, MinMaxStatistics>,
  config: RangeConfig,
  job?: Job,
): Promise<EqualizedGraph> {
  const { graph, placement, channelMap } = inputs;
  const channelRanges = computeChannelRanges(graph, placement, minMax, config);
  const offsets = config.equalizationOffsets
    ? chooseEqualizationOffsets(graph, channelMap, channelRanges)
    : new Map<string, Float64Array>();
  const scales = config.equalizationScales
    ? chooseEqualizationScales({ ...inputs, channelRanges, offsets })
    : new Float64Array(channelMap.classCount).fill(1);
  const channelTransforms = createChannelTransforms(channelMap, scales, offsets);

  const computeEqualizedRange = (name: string, perChannel: ChannelRanges): Range => {
    const range = computeTensorRange(perChannel, channelTransforms.get(name));
    // `--placement naive`, a baseline for comparisons, also quantizes the input of each ReLU. The scales are chosen for
    // the positive values only, so they can enlarge the negative ones greatly, and the range would widen to the
    // baseline's disadvantage. Such a tensor therefore keeps its unequalized lower bound.
    const isNaiveReluInput = placement.pairs.get(name)?.naive && isReluLike(graph.value(name).soleConsumer);
    return isNaiveReluInput ? { ...range, low: computeTensorRange(perChannel).low } : range;
  };
  const computeEqualizedRanges = (byTensor: Map<string, ChannelRanges>): Map<string, Range> =>
    new Map([...byTensor].map(([name, perChannel]) => [name, computeEqualizedRange(name, perChannel)]));
  const ranges = computeEqualizedRanges(channelRanges);
  const computeMinMaxRanges = () => computeEqualizedRanges(computeChannelRanges(graph, placement, minMax, {}));

  const equalized = graph.clone();
  await runPass(equalized, createEqualizationPass(channelMap, channelTransforms), inputs.options, job);
  return { graph: equalized, channelTransforms, ranges, computeMinMaxRanges };
}
