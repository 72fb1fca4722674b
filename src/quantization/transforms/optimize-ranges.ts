import { type Settings, usesLowerings } from '../../backends/targets/settings.js';
import { required } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import type { Baseline } from '../../evaluation/fidelity/baseline.js';
import type { OutputSchema } from '../../evaluation/output-schema/output-schema.js';
import { sampleElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { findMismatch, type ReferenceOutputs } from '../../passes/reference.js';
import { type CalibrationStatistics, collectHistograms, type StatisticsRequest } from '../observers/calibrate.js';
import {
  computeChannelRanges,
  findObservedTensor,
  listTensorsWithOwnParams,
  listTokenLayers,
} from '../observers/calibration-ranges.js';
import type { MinMaxByTensor } from '../observers/min-max.js';
import { RANGE_METHODS } from '../observers/range-methods.js';
import { addNaivePairs } from '../qdq/fusion-aware-placement.js';
import type { Placement, Range } from '../qdq/qdq-plan.js';
import { chooseQuantizationMode } from '../qdq/quantization-parameters.js';
import { preservesFunction } from './apply-equalization.js';
import { buildQuantizedGraph, type CalibratedGraph, roundLayers } from './calibrated-graph.js';
import { ALL_OPTIMIZATION_STEPS, chooseRangeConfig, type OptimizationStep } from './choose-range-config.js';
import { findCostlyInverseTransforms } from './costly-inverse-transforms.js';
import {
  type EqualizationInputs,
  type EqualizedGraph,
  equalizeChannels,
  type RangeConfig,
} from './cross-layer-equalization.js';
import { traceChannels } from './trace-channels.js';

export interface OptimizationOptions extends Settings {
  /** All, but for the benchmark that measures what each is worth. */
  steps?: readonly OptimizationStep[];
}

export interface OptimizationInputs {
  data: Dataset;
  options: OptimizationOptions;
  reference: ReferenceOutputs;
  baseline: Baseline;
  job: Job;
}

/** With fewer, nothing shows how far a channel's peak may move, and nothing is left to judge by. */
const LEAST_SAMPLES = 8;
const MOST_HELD_OUT = 32;

async function rangesByMethod(
  equalized: EqualizedGraph,
  placement: Placement,
  data: Dataset,
  options: OptimizationOptions,
): Promise<Map<string, Range>> {
  const { method } = options;
  if (method === 'auto') return equalized.ranges;
  const ranges = equalized.computeMinMaxRanges();
  if (method === 'minmax') return ranges;
  for (const [name, histogram] of await collectHistograms(equalized.graph, data, ranges)) {
    const kind = chooseQuantizationMode(required(placement.pairs.get(name), 'pair'), histogram.low < 0, options);
    ranges.set(name, RANGE_METHODS[method](histogram, kind));
  }
  return ranges;
}

function stepsOf({ effort, steps = ALL_OPTIMIZATION_STEPS }: OptimizationOptions): readonly OptimizationStep[] {
  return effort === 'default' ? steps : [];
}

/** The statistics that `refine` will need. */
export function createStatisticsRequest(
  graph: Graph,
  placement: Placement,
  data: Dataset,
  options: OptimizationOptions,
): StatisticsRequest {
  const refines = stepsOf(options).length > 0;
  const searches = refines && placement.integerLayers.size > 0 && data.size >= LEAST_SAMPLES;
  const { tensors } = traceChannels(graph, placement, () => usesLowerings(options));
  const axes = listTensorsWithOwnParams(options.naive ? addNaivePairs(placement) : placement).map(
    (name) => [findObservedTensor(graph.value(name)).name, searches ? tensors.get(name)?.axis : undefined] as const,
  );
  const [heldOut, fitted] = data.split(searches ? Math.min(MOST_HELD_OUT, Math.floor(data.size / 4)) : 0);
  const layers = [...placement.integerLayers, ...placement.weightOnlyLayers].filter(
    (id) => refines && !graph.value(id).producer?.isElementwiseConv,
  );
  return { channelAxes: new Map(axes), hessianLayers: layers, fitting: fitted, heldOut };
}

/**
 * A vocoder's late tensors are waveforms: they have at least one value for each this many samples of the output.
 * Earlier ones hold features for each frame. Only waveforms may have their peaks clipped.
 */
const SAMPLES_A_STEP = 100;

function waveformsIn(graph: Graph, { heads: answers }: OutputSchema): Set<string> {
  const waves = answers
    .filter(({ kind }) => kind === 'speech')
    .flatMap(({ fields }) => graph.find(fields[0].output) ?? []);
  const steps = Math.min(...waves.map(sampleElementCount)) / SAMPLES_A_STEP;
  return new Set(graph.values().flatMap(({ name, sampleDims: seen }) => ((seen?.at(-1) ?? 0) > steps ? [name] : [])));
}

/** Like a rewrite, an encoding that changes the graph's function is left out. */
async function checkedEqualize(
  inputs: EqualizationInputs,
  extremes: MinMaxByTensor,
  recipe: RangeConfig,
  { reference, job }: { reference: ReferenceOutputs; job: Job },
): Promise<EqualizedGraph> {
  const equalized = await equalizeChannels(inputs, extremes, recipe, job);
  const { graph, channelTransforms: encodings } = equalized;
  const fault = encodings.size && preservesFunction(graph, encodings) && (await findMismatch(graph, reference, job));
  if (!fault) return equalized;
  job.warn(`Left out the channels' gains and shifts, which ${fault}. The model may be less faithful for it.`);
  return equalizeChannels(inputs, extremes, { ...recipe, equalizationScales: false, equalizationOffsets: false }, job);
}

/** Finds the ranges and the integer weights for a placement. */
export async function optimizeRangesAndWeights(
  graph: Graph,
  placement: Placement,
  { minMax: all, minMaxWithoutHeldOut: fitted, heldOut, hessians, samplesByRarity: byRarity }: CalibrationStatistics,
  { data, options, reference, baseline, job }: OptimizationInputs,
): Promise<CalibratedGraph> {
  const steps = stepsOf(options);
  const traced = traceChannels(graph, placement, () => usesLowerings(options));
  const seen = computeChannelRanges(graph, placement, all, {});
  const costly = fitted ? findCostlyInverseTransforms(graph, traced, seen) : new Set();
  const map = traceChannels(graph, placement, (tensor) => usesLowerings(options) && !costly.has(tensor));
  const inputs = { graph, placement, channelMap: map, options };
  const rounding = { placement, hessians, options, job, correctBias: steps.includes('bias-correction') };
  const trial = async (equalized: EqualizedGraph, stage: string): Promise<Graph> => {
    const refined = await roundLayers(equalized, { ...rounding, useGptq: false, stage });
    return buildQuantizedGraph(refined, placement, options);
  };
  const usable = options.method === 'auto' ? steps : steps.filter((step) => step !== 'clipping');
  const equalizeBy = (own: RangeConfig, from: MinMaxByTensor): Promise<EqualizedGraph> =>
    equalizeChannels(inputs, from, own);
  const search = {
    baseline,
    job,
    data,
    heldOut,
    steps: usable,
    minMax: all,
    observedRanges: seen,
    samplesByRarity: byRarity,
    equalize: equalizeBy,
    buildTrial: trial,
  };
  const onTokens = !options.perTensor && 2 * listTokenLayers(graph, placement).length > placement.integerLayers.size;
  const recipe = fitted
    ? await chooseRangeConfig({
        ...search,
        minMaxWithoutHeldOut: fitted,
        isTransformer: onTokens,
        waveforms: waveformsIn(graph, await baseline.getSchema(heldOut)),
      })
    : {};

  const measured = options.naive ? addNaivePairs(placement) : placement;
  const equalized = await checkedEqualize({ ...inputs, placement: measured }, all, recipe, { reference, job });
  const ranges = await rangesByMethod(equalized, measured, data, options);
  return roundLayers({ ...equalized, ranges }, { ...rounding, useGptq: steps.includes('gptq') });
}
