import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Range } from '../qdq/qdq-plan.js';
import { type Hessian, HessianProbe } from './hessians.js';
import { type Histogram, HistogramsProbe } from './histograms.js';
import { type AllExtremes, type Extremes, ExtremesProbe } from './min-max.js';
import { capped } from './peak-statistics.js';
import { gather } from './run-observers.js';

/** What to measure. */
export interface Wanted {
  /** The tensors whose extremes are wanted, each with the axis to keep apart, if any. */
  axes: ReadonlyMap<string, number | undefined>;
  /** The layers whose Hessians are wanted. */
  layers: readonly string[];
  fitted: Dataset;
  heldOut: Dataset;
}

export interface Statistics {
  extremes: AllExtremes;
  /** The same without the held-out samples, where there are any. */
  fittedExtremes?: AllExtremes;
  heldOut: Dataset;
  hessians: ReadonlyMap<string, Hessian>;
  /** The names of the samples, from the one whose peaks stand out most. */
  byRarity: readonly string[];
}

/** Nobody reads the results at padding tokens, so they may reach no further in a tensor than real ones do. */
async function limitOfRealTokens(
  graph: Graph,
  { axes }: Wanted,
  unpadded: Dataset,
): Promise<(all: AllExtremes) => AllExtremes> {
  const whole = new Map([...axes.keys()].map((name) => [name, undefined]));
  const attach = (probed: Graph): [ExtremesProbe] => [new ExtremesProbe(probed, whole, [unpadded.size])];
  const [probe] = await gather(graph, [unpadded], attach, 'Setting padding aside');
  const real = probe.over();
  const limited = (name: string, { high, low }: Extremes): Extremes => {
    const own = real.get(name);
    const reach = own ? Math.max(own.high.largest, own.low.largest) : Infinity;
    return { high: capped(high, reach), low: capped(low, reach) };
  };
  return (all) => new Map([...all].map(([name, extremes]) => [name, limited(name, extremes)]));
}

/** The one pass that every model needs, and a second for text that may be padded. */
export async function calibrate(graph: Graph, wanted: Wanted, unpadded?: Dataset): Promise<Statistics> {
  const { axes, layers, fitted, heldOut } = wanted;
  const limit = unpadded ? await limitOfRealTokens(graph, wanted, unpadded) : (all: AllExtremes): AllExtremes => all;
  const [extremes, { hessians }] = await gather(
    graph,
    [fitted, heldOut],
    (probed) => [
      new ExtremesProbe(probed, axes, [fitted.size, heldOut.size]),
      new HessianProbe(
        probed,
        layers.flatMap((id) => asLayer(probed.value(id).producer) ?? []),
        fitted.size + heldOut.size,
      ),
    ],
    'Calibrating',
  );
  const fittedExtremes = fitted.size && heldOut.size ? limit(extremes.over(1)) : undefined;
  return { extremes: limit(extremes.over()), fittedExtremes, heldOut, hessians, byRarity: extremes.byRarity() };
}

/** A second pass, for the range methods that need more than the extremes. */
export async function histogramsOf(
  graph: Graph,
  data: Dataset,
  ranges: ReadonlyMap<string, Range>,
): Promise<Map<string, Histogram>> {
  const [probe] = await gather(graph, [data], (probed) => [new HistogramsProbe(probed, ranges)], 'Counting values');
  return probe.histograms;
}
