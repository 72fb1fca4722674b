/**
 * The accuracy stage of static quantization. It applies cross-layer equalization, chooses the calibration ranges and
 * rounds the weights.
 *
 * A *placement* says which layers run in int8 and where the Q/DQ pairs go. It identifies a layer by an *id*, which is
 * the name of its first output. A *range config* says whether to equalize, how much margin to add to the ranges and
 * whether to clip them. The *search* picks a range config by building and evaluating trial models.
 *
 * Equalization multiplies a tensor's channels by scales, which the next layer normally undoes in its weights. Where
 * there is no such layer, an *inverse transform* (a float Mul and Add) undoes them. Those nodes are added only if the
 * target allows rewrites for ONNX Runtime's int8 kernels.
 */

import { allowsInt8KernelRewrites, type Settings } from '../../backends/targets/settings.js';
import { required } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import type { Baseline } from '../../evaluation/fidelity/baseline.js';
import type { OutputSchema } from '../../evaluation/output-schema/output-schema.js';
import { observedElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { hasTrainedScales } from '../../ir/trained-quantizers.js';
import { findMismatch, type ReferenceOutputs } from '../../passes/reference.js';
import { type CalibrationStatistics, collectHistograms, type StatisticsRequest } from '../observers/calibrate.js';
import {
  computeChannelRanges,
  findTensorToObserve,
  listInt8GemmsOverTokens,
  listTensorsToCalibrate,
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

/** The user's settings, and optionally the list of optimization steps to run. */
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
  const hasEnabledSteps = listEnabledSteps(options).length > 0;
  // Equalization would move activations and weights off the levels that they were trained with.
  const searchesRanges =
    hasEnabledSteps &&
    !hasTrainedScales(graph) &&
    placement.integerLayers.size > 0 &&
    data.size >= RANGE_SEARCH.minSamples;

  // Only the search needs per-channel statistics. An undefined axis asks for per-tensor ones. The callback says
  // whether a tensor may get an inverse transform.
  const { tensors: channelsByTensor } = traceChannels(graph, placement, () => allowsInt8KernelRewrites(options));
  const channelAxes = new Map<string, number | undefined>();
  // A ReLU's output is calibrated by observing its input, and any other tensor by observing it directly.
  // `naive` is `--placement naive`, which also quantizes the tensor between each Conv and its activation.
  for (const name of listTensorsToCalibrate(options.naive ? addNaivePairs(placement) : placement))
    channelAxes.set(
      findTensorToObserve(graph.value(name)).name,
      searchesRanges ? channelsByTensor.get(name)?.axis : undefined,
    );

  const heldOutCount = Math.min(RANGE_SEARCH.maxHeldOutSamples, Math.floor(data.size * RANGE_SEARCH.heldOutFraction));
  // Trial ranges are fitted to the samples in `fitting`, and evaluated on those in `heldOut`.
  const [heldOut, fitting] = data.split(searchesRanges ? heldOutCount : 0);
  // GPTQ and bias correction need each layer's Hessian. A Conv that only emulates an elementwise operation or a pooling
  // gets neither.
  const hessianLayers = [...placement.integerLayers, ...placement.weightOnlyLayers].filter(
    (id) => hasEnabledSteps && !graph.value(id).producer?.isElementwiseOpAsConv,
  );
  return { channelAxes, hessianLayers, fitting, heldOut };
}

/**
 * Finds the tensors of a speech synthesis model whose last axis runs at nearly the audio's sample rate. Other models
 * have none. Each of the schema's `heads` lists the outputs that serve one task.
 */
function findWaveformTensors(graph: Graph, { heads }: OutputSchema): Set<string> {
  const audioOutputs = heads
    .filter(({ kind }) => kind === 'speech')
    .flatMap(({ outputSlices }) => graph.find(outputSlices[0].output) ?? []);
  // Without an audio output this is Infinity, so no tensor qualifies.
  const minLength = Math.min(...audioOutputs.map(observedElementCount)) / SPEECH_CLIPPING.maxDownsampling;
  const waveforms = graph.values().filter(({ observedDims }) => (observedDims?.at(-1) ?? 0) > minLength);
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
  // Scaling the output of a bounded activation, such as ReLU6, changes the float function by design, so the outputs
  // cannot be compared then.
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

  // A *channel map* says which channels can be scaled, and which must share a scale. It is built twice: first allowing
  // every inverse transform, and then only the inverse transforms that remove enough rounding noise to be worth their
  // inference time.
  const fullChannelMap = traceChannels(graph, placement, () => allowsInt8KernelRewrites(options));
  const observedRanges = computeChannelRanges(graph, placement, minMax, {});
  // `minMaxWithoutHeldOut` exists only if the search runs. Without the search, nothing is equalized.
  const tensorsWithCostlyInverse = minMaxWithoutHeldOut
    ? findCostlyInverseTransforms(graph, fullChannelMap, observedRanges)
    : new Set();
  const channelMap = traceChannels(
    graph,
    placement,
    (tensor) => allowsInt8KernelRewrites(options) && !tensorsWithCostlyInverse.has(tensor),
  );
  const equalizationInputs = { graph, placement, channelMap, options };
  const roundingOptions = { placement, hessians, options, job, correctBias: steps.includes('bias-correction') };

  const buildTrial = async (equalized: EqualizedGraph, progressLabel: string): Promise<Graph> => {
    const calibrated = await roundLayers(equalized, { ...roundingOptions, useGptq: false, stage: progressLabel });
    return buildQuantizedGraph(calibrated, placement, options);
  };
  // The model counts as a transformer if most of its quantized layers multiply a sequence of tokens by a weight matrix, as
  // every dynamic or group-wise layer is taken to do.
  const matrixLayerCount = graph.nodes().filter(({ layer }) => layer?.weightStorage === 'custom').length;
  const tokenLayerCount = listInt8GemmsOverTokens(graph, placement).length + matrixLayerCount;
  const isTransformer = 2 * tokenLayerCount > placement.integerLayers.size + matrixLayerCount;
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
        // With per-channel weights, a transformer nearly always needs equalization and hardly ever clipping, and its
        // trials are slow.
        skipsMostTrials: !options.perTensor && isTransformer,
        waveformTensors: findWaveformTensors(graph, await baseline.getSchema(heldOut)),
        equalize: (candidate, statistics) => equalizeChannels(equalizationInputs, statistics, candidate),
        buildTrial,
      })
    : {};

  // `--placement naive`, a baseline for comparisons, adds a Q/DQ pair between each Conv and its activation. Those pairs
  // need ranges too, but take no part in the choices above.
  const finalPlacement = options.naive ? addNaivePairs(placement) : placement;
  const equalized = await equalizeAndVerify({ ...equalizationInputs, placement: finalPlacement }, minMax, config, {
    reference,
    job,
  });
  const ranges = await computeRangesByMethod(equalized, finalPlacement, data, options);
  return roundLayers({ ...equalized, ranges }, { ...roundingOptions, useGptq: steps.includes('gptq') });
}
