import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Range } from '../qdq/qdq-plan.js';
import { type Hessian, HessianObserver } from './hessians.js';
import { type Histogram, HistogramObserver } from './histograms.js';
import { type MinMaxByTensor, MinMaxObserver, type MinMaxStatistics } from './min-max.js';
import { capPeaks } from './peak-statistics.js';
import { runObservers } from './run-observers.js';

/** What to measure. */
export interface StatisticsRequest {
  /** The tensors whose extremes are wanted, each with the axis to keep apart, if any. */
  channelAxes: ReadonlyMap<string, number | undefined>;
  /** The layers whose Hessians are wanted. */
  hessianLayers: readonly string[];
  fitting: Dataset;
  heldOut: Dataset;
}

export interface CalibrationStatistics {
  minMax: MinMaxByTensor;
  /** The same without the held-out samples, where there are any. */
  minMaxWithoutHeldOut?: MinMaxByTensor;
  heldOut: Dataset;
  hessians: ReadonlyMap<string, Hessian>;
  /** The names of the samples, from the one whose peaks stand out most. */
  samplesByRarity: readonly string[];
}

/** Nobody reads the results at padding tokens, so they may reach no further in a tensor than real ones do. */
async function limitOfRealTokens(
  graph: Graph,
  { channelAxes: axes }: StatisticsRequest,
  unpadded: Dataset,
): Promise<(all: MinMaxByTensor) => MinMaxByTensor> {
  const whole = new Map([...axes.keys()].map((name) => [name, undefined]));
  const attach = (probed: Graph): [MinMaxObserver] => [new MinMaxObserver(probed, whole, [unpadded.size])];
  const [probe] = await runObservers(graph, [unpadded], attach, 'Setting padding aside');
  const real = probe.getStatistics();
  const limited = (name: string, { high, low }: MinMaxStatistics): MinMaxStatistics => {
    const own = real.get(name);
    const reach = own ? Math.max(own.high.largest, own.low.largest) : Infinity;
    return { high: capPeaks(high, reach), low: capPeaks(low, reach) };
  };
  return (all) => new Map([...all].map(([name, extremes]) => [name, limited(name, extremes)]));
}

/** The one pass that every model needs, and a second for text that may be padded. */
export async function calibrate(
  graph: Graph,
  wanted: StatisticsRequest,
  unpadded?: Dataset,
): Promise<CalibrationStatistics> {
  const { channelAxes: axes, hessianLayers: layers, fitting: fitted, heldOut } = wanted;
  const limit = unpadded
    ? await limitOfRealTokens(graph, wanted, unpadded)
    : (all: MinMaxByTensor): MinMaxByTensor => all;
  const [extremes, { hessians }] = await runObservers(
    graph,
    [fitted, heldOut],
    (probed) => [
      new MinMaxObserver(probed, axes, [fitted.size, heldOut.size]),
      new HessianObserver(
        probed,
        layers.flatMap((id) => asLayer(probed.value(id).producer) ?? []),
        fitted.size + heldOut.size,
      ),
    ],
    'Calibrating',
  );
  const fittedExtremes = fitted.size && heldOut.size ? limit(extremes.getStatistics(1)) : undefined;
  return {
    minMax: limit(extremes.getStatistics()),
    minMaxWithoutHeldOut: fittedExtremes,
    heldOut,
    hessians,
    samplesByRarity: extremes.rankSamplesByRarity(),
  };
}

/** A second pass, for the range methods that need more than the extremes. */
export async function collectHistograms(
  graph: Graph,
  data: Dataset,
  ranges: ReadonlyMap<string, Range>,
): Promise<Map<string, Histogram>> {
  const [probe] = await runObservers(
    graph,
    [data],
    (probed) => [new HistogramObserver(probed, ranges)],
    'Counting values',
  );
  return probe.histograms;
}
