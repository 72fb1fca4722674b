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

/** One way to turn the extremes into ranges. Which is best depends on the model, so several are tried. */
export interface RangeConfig extends RangeFitOptions {
  /** Scale each channel up toward the range of its tensor. */
  equalizationScales?: boolean;
  /** Centre each channel of the signed tensors. */
  equalizationOffsets?: boolean;
}

export interface EqualizedGraph {
  graph: Graph;
  channelTransforms: ChannelTransforms;
  ranges: Map<string, Range>;
  /** The same from the plain minimum and maximum. */
  computeMinMaxRanges(): Map<string, Range>;
}

export interface EqualizationInputs {
  graph: Graph;
  placement: Placement;
  channelMap: ChannelMap;
  options: Settings;
}

/** Cross-layer equalization (Nagel et al., 2019): scales and shifts each quantized tensor's channels so that all fill its grid. */
export async function equalizeChannels(
  inputs: EqualizationInputs,
  extremes: ReadonlyMap<string, MinMaxStatistics>,
  recipe: RangeConfig,
  job?: Job,
): Promise<EqualizedGraph> {
  const { graph, placement, channelMap: map } = inputs;
  const envelopes = computeChannelRanges(graph, placement, extremes, recipe);
  const shifts = recipe.equalizationOffsets
    ? chooseEqualizationOffsets(graph, map, envelopes)
    : new Map<string, Float64Array>();
  const gains = recipe.equalizationScales
    ? chooseEqualizationScales({ ...inputs, channelRanges: envelopes, offsets: shifts })
    : new Float64Array(map.classCount).fill(1);
  const encodings = createChannelTransforms(map, gains, shifts);
  const rangeFor = (name: string, envelope: ChannelRanges): Range => {
    const range = computeTensorRange(envelope, encodings.get(name));
    // Gains blow up the negatives that a rectifier discards. Charging those to the naive pair would rig the ablation.
    const discarded = placement.pairs.get(name)?.naive && isReluLike(graph.value(name).soleConsumer);
    return discarded ? { ...range, low: computeTensorRange(envelope).low } : range;
  };
  const rangesOf = (all: Map<string, ChannelRanges>): Map<string, Range> =>
    new Map([...all].map(([name, envelope]) => [name, rangeFor(name, envelope)]));
  const ranges = rangesOf(envelopes);
  const observed = () => rangesOf(computeChannelRanges(graph, placement, extremes, {}));
  const encoded = graph.clone();
  await runPass(encoded, createEqualizationPass(map, encodings), inputs.options, job);
  return { graph: encoded, channelTransforms: encodings, ranges, computeMinMaxRanges: observed };
}
