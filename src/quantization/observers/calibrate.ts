/**
 * Calibration for static quantization: runs the float model on the calibration set, with observers attached.
 *
 * One pass collects the min/max of each tensor and the Hessian of each layer. Text with padding takes one more pass,
 * and so do the calibration methods that need histograms.
 */

import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Range } from '../qdq/qdq-plan.js';
import { type Hessian, HessianObserver } from './hessians.js';
import { type Histogram, HistogramObserver } from './histograms.js';
import { type MinMaxByTensor, MinMaxObserver, type MinMaxStatistics } from './min-max.js';
import { limitPeaksToValue } from './peak-statistics.js';
import { runObservers } from './run-observers.js';

/** The statistics to collect, and the samples to collect them on. */
export interface StatisticsRequest {
  /**
   * The tensors whose min/max is needed, by name. Each has its channel axis for per-channel statistics, or undefined
   * for per-tensor statistics.
   */
  channelAxes: ReadonlyMap<string, number | undefined>;
  /** The node ids of the layers for which GPTQ needs a Hessian. */
  hessianLayers: readonly string[];
  /**
   * Most of the calibration samples. The later search for the best range settings (margin, clipping and equalization)
   * derives the ranges of each trial from these.
   */
  fitting: Dataset;
  /**
   * The remaining calibration samples, possibly none, on which that search evaluates each trial. They are observed too,
   * so the final ranges cover both sets.
   */
  heldOut: Dataset;
}

/** The result of calibration. */
export interface CalibrationStatistics {
  /** The min/max statistics over all samples. */
  minMax: MinMaxByTensor;
  /** The min/max statistics without the held-out samples. They are absent if none were held out. */
  minMaxWithoutHeldOut?: MinMaxByTensor;
  /** The held-out samples of the request. */
  heldOut: Dataset;
  /** The Hessian of each requested layer, by node id. */
  hessians: ReadonlyMap<string, Hessian>;
  /**
   * The names of the samples, by descending outlier score. The score measures how far a sample's largest activations
   * exceed the median sample's, so the first samples are those that clipping would harm most.
   */
  samplesByOutlierScore: readonly string[];
}

/**
 * Measures the largest magnitude of each tensor on text without padding, and returns a function that caps each tensor's
 * statistics to that magnitude. The outputs at padding tokens are never used, so their activations must not widen a
 * range.
 */
async function createUnpaddedRangeCap(
  graph: Graph,
  { channelAxes }: StatisticsRequest,
  unpadded: Dataset,
): Promise<(minMax: MinMaxByTensor) => MinMaxByTensor> {
  const perTensorAxes = new Map([...channelAxes.keys()].map((name) => [name, undefined]));
  const [observer] = await runObservers(
    graph,
    [unpadded],
    (observed) => [new MinMaxObserver(observed, perTensorAxes, [unpadded.size])],
    'Calibrating without padding',
  );
  const unpaddedMinMax = observer.getStatistics();
  const capTensor = (name: string, { high, low }: MinMaxStatistics): MinMaxStatistics => {
    const limits = unpaddedMinMax.get(name);
    // `high` holds the *peaks* (each channel's maximum on each sample), and `low` the negated minima. So the `largest`
    // of either is a magnitude.
    const maxMagnitude = limits ? Math.max(limits.high.largest, limits.low.largest) : Infinity;
    return { high: limitPeaksToValue(high, maxMagnitude), low: limitPeaksToValue(low, maxMagnitude) };
  };
  return (minMax) => new Map([...minMax].map(([name, statistics]) => [name, capTensor(name, statistics)]));
}

/**
 * Collects the requested statistics.
 *
 * @param unpadded For a text model with an attention mask, the same samples with real tokens in place of the padding.
 */
export async function calibrate(
  graph: Graph,
  request: StatisticsRequest,
  unpadded?: Dataset,
): Promise<CalibrationStatistics> {
  const { channelAxes, hessianLayers, fitting, heldOut } = request;
  const applyCap = unpadded
    ? await createUnpaddedRangeCap(graph, request, unpadded)
    : (minMax: MinMaxByTensor): MinMaxByTensor => minMax;
  const [minMaxObserver, { hessians }] = await runObservers(
    graph,
    [fitting, heldOut],
    (observed) => [
      new MinMaxObserver(observed, channelAxes, [fitting.size, heldOut.size]),
      new HessianObserver(
        observed,
        hessianLayers.flatMap((id) => asLayer(observed.value(id).producer) ?? []),
        fitting.size + heldOut.size,
      ),
    ],
    'Calibrating',
  );
  // `getStatistics(1)` covers only the first dataset, which is `fitting`.
  const minMaxWithoutHeldOut = fitting.size && heldOut.size ? applyCap(minMaxObserver.getStatistics(1)) : undefined;
  return {
    minMax: applyCap(minMaxObserver.getStatistics()),
    minMaxWithoutHeldOut,
    heldOut,
    hessians,
    samplesByOutlierScore: minMaxObserver.rankSamplesByOutlierScore(),
  };
}

/** Collects a histogram of each tensor over its range in `ranges`, for the percentile, entropy and MSE methods. */
export async function collectHistograms(
  graph: Graph,
  data: Dataset,
  ranges: ReadonlyMap<string, Range>,
): Promise<Map<string, Histogram>> {
  const [observer] = await runObservers(
    graph,
    [data],
    (observed) => [new HistogramObserver(observed, ranges)],
    'Collecting histograms',
  );
  return observer.histograms;
}
