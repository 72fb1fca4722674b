/**
 * The accuracy stage of static quantization. From calibration statistics and a *placement* (the positions of the Q/DQ
 * pairs), it chooses a range config, applies cross-layer equalization, fixes the calibration ranges and rounds the
 * weights.
 *
 * A *range config* is one way to derive ranges and equalization from the statistics. *Lowerings* are the graph rewrites
 * for ONNX Runtime's integer kernels. Only a target that uses them gets extra float nodes to undo equalization.
 */

import { allowsInt8KernelRewrites, type Settings } from '../../backends/targets/settings.js';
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
  listInt8GemmsOverTokens,
  listTensorsWithOwnParams,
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
import { RANGE_SEARCH, SPEECH_CLIPPING } from './defaults.js';
import { traceChannels } from './trace-channels.js';

/** The user's settings, with a switch for each optimization step. */
export interface OptimizationOptions extends Settings {
  /** The steps to run, by default all. Only benchmarks and tests set this, to measure what each step contributes. */
  steps?: readonly OptimizationStep[];
}

/** The data and services that `optimizeRangesAndWeights` needs. */
export interface OptimizationInputs {
  /** The calibration set. */
  data: Dataset;
  options: OptimizationOptions;
  /** The original model's outputs on a few samples, against which the equalized float graph is checked. */
  reference: ReferenceOutputs;
  /** The FP32 model, against which trial quantizations are evaluated. */
  baseline: Baseline;
  job: Job;
}

/**
 * Returns the final calibration ranges, by the user's `--method`. The histogram methods take a second pass over the
 * data.
 */
async function computeRangesByMethod(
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
    const mode = chooseQuantizationMode(required(placement.pairs.get(name), 'Q/DQ pair'), histogram.low < 0, options);
    ranges.set(name, RANGE_METHODS[method](histogram, mode));
  }
  return ranges;
}

/** Lists the optimization steps to run. `--effort fast` runs none. */
function listEnabledSteps({
  effort,
  steps = ALL_OPTIMIZATION_STEPS,
}: OptimizationOptions): readonly OptimizationStep[] {
  return effort === 'default' ? steps : [];
}

/** Describes the statistics that calibration must collect for `optimizeRangesAndWeights`. */
export function createStatisticsRequest(
  graph: Graph,
  placement: Placement,
  data: Dataset,
  options: OptimizationOptions,
): StatisticsRequest {
  const optimizes = listEnabledSteps(options).length > 0;
  const searchesRanges = optimizes && placement.integerLayers.size > 0 && data.size >= RANGE_SEARCH.minSamples;

  // Only the search needs per-channel statistics. Without it, per-tensor ones are enough.
  const { tensors } = traceChannels(graph, placement, () => allowsInt8KernelRewrites(options));
  const channelAxes = new Map<string, number | undefined>();
  for (const name of listTensorsWithOwnParams(options.naive ? addNaivePairs(placement) : placement))
    channelAxes.set(findObservedTensor(graph.value(name)).name, searchesRanges ? tensors.get(name)?.axis : undefined);

  const heldOutCount = Math.min(RANGE_SEARCH.maxHeldOutSamples, Math.floor(data.size * RANGE_SEARCH.heldOutFraction));
  const [heldOut, fitting] = data.split(searchesRanges ? heldOutCount : 0);
  const hessianLayers = [...placement.integerLayers, ...placement.weightOnlyLayers].filter(
    (id) => optimizes && !graph.value(id).producer?.isElementwiseOpAsConv,
  );
  return { channelAxes, hessianLayers, fitting, heldOut };
}

/**
 * Finds the tensors of a speech synthesis model whose last axis runs at nearly the audio's sample rate. Other models
 * have none.
 */
function findWaveformTensors(graph: Graph, { heads }: OutputSchema): Set<string> {
  const audioOutputs = heads
    .filter(({ kind }) => kind === 'speech')
    .flatMap(({ outputSlices: fields }) => graph.find(fields[0].output) ?? []);
  // Without an audio output, this is Infinity.
  const minLength = Math.min(...audioOutputs.map(sampleElementCount)) / SPEECH_CLIPPING.maxDownsampling;
  const waveforms = graph.values().filter(({ sampleDims }) => (sampleDims?.at(-1) ?? 0) > minLength);
  return new Set(waveforms.map(({ name }) => name));
}

/**
 * Equalizes the graph and checks that its outputs are unchanged. If they differ, it warns and leaves equalization out.
 */
async function equalizeAndVerify(
  inputs: EqualizationInputs,
  minMax: MinMaxByTensor,
  config: RangeConfig,
  { reference, job }: { reference: ReferenceOutputs; job: Job },
): Promise<EqualizedGraph> {
  const equalized = await equalizeChannels(inputs, minMax, config, job);
  const { graph, channelTransforms } = equalized;
  const isCheckable = channelTransforms.size > 0 && preservesFunction(graph, channelTransforms);
  const mismatch = isCheckable && (await findMismatch(graph, reference, job));
  if (!mismatch) return equalized;
  job.warn(
    `Left out cross-layer equalization, which ${mismatch}. The quantized model may be less accurate without it.`,
  );
  return equalizeChannels(inputs, minMax, { ...config, equalizationScales: false, equalizationOffsets: false }, job);
}

/** Computes the equalized graph, the calibration ranges and the quantized weights for a placement. */
export async function optimizeRangesAndWeights(
  graph: Graph,
  placement: Placement,
  { minMax, minMaxWithoutHeldOut, heldOut, hessians, samplesByOutlierScore }: CalibrationStatistics,
  { data, options, reference, baseline, job }: OptimizationInputs,
): Promise<CalibratedGraph> {
  const steps = listEnabledSteps(options);

  // Trace the channels twice: first with every possible inverse transform, then without those that cost more than they
  // gain.
  const fullChannelMap = traceChannels(graph, placement, () => allowsInt8KernelRewrites(options));
  const observedRanges = computeChannelRanges(graph, placement, minMax, {});
  const costly = minMaxWithoutHeldOut ? findCostlyInverseTransforms(graph, fullChannelMap, observedRanges) : new Set();
  const channelMap = traceChannels(
    graph,
    placement,
    (tensor) => allowsInt8KernelRewrites(options) && !costly.has(tensor),
  );
  const inputs = { graph, placement, channelMap, options };
  const rounding = { placement, hessians, options, job, correctBias: steps.includes('bias-correction') };

  const buildTrial = async (equalized: EqualizedGraph, stage: string): Promise<Graph> => {
    const calibrated = await roundLayers(equalized, { ...rounding, useGptq: false, stage });
    return buildQuantizedGraph(calibrated, placement, options);
  };
  const hasMostlyTokenLayers = 2 * listInt8GemmsOverTokens(graph, placement).length > placement.integerLayers.size;
  const config = minMaxWithoutHeldOut
    ? await chooseRangeConfig({
        baseline,
        job,
        data,
        heldOut,
        // An explicit `--method` decides the clipping itself.
        steps: options.method === 'auto' ? steps : steps.filter((step) => step !== 'clipping'),
        minMax,
        minMaxWithoutHeldOut,
        observedRanges,
        samplesByOutlierScore,
        isTransformer: !options.perTensor && hasMostlyTokenLayers,
        waveforms: findWaveformTensors(graph, await baseline.getSchema(heldOut)),
        equalize: (candidate, statistics) => equalizeChannels(inputs, statistics, candidate),
        buildTrial,
      })
    : {};

  // `--placement naive` has more Q/DQ pairs. They need ranges too, but take no part in the choices above.
  const fullPlacement = options.naive ? addNaivePairs(placement) : placement;
  const equalized = await equalizeAndVerify({ ...inputs, placement: fullPlacement }, minMax, config, {
    reference,
    job,
  });
  const ranges = await computeRangesByMethod(equalized, fullPlacement, data, options);
  return roundLayers({ ...equalized, ranges }, { ...rounding, useGptq: steps.includes('gptq') });
}
