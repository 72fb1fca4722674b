import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import { asLayer } from '../graph/layer.js';
import type { Range } from '../plan/plan.js';
import { type Extremes, ExtremesProbe } from './extremes.js';
import { gather } from './gather.js';
import { type Histogram, HistogramsProbe } from './histograms.js';
import { type Moments, MomentsProbe } from './moments.js';

/** What to measure. */
export interface Wanted {
  /** The tensors whose extremes are wanted, each with the axis to keep apart, if any. */
  axes: ReadonlyMap<string, number | undefined>;
  /** The layers whose moments are wanted. */
  layers: readonly string[];
  fitted: Dataset;
  heldOut: Dataset;
}

export interface Statistics {
  extremes: ReadonlyMap<string, Extremes>;
  /** The same without the held-out samples, where there are any. */
  fittedExtremes?: ReadonlyMap<string, Extremes>;
  heldOut: Dataset;
  moments: ReadonlyMap<string, Moments>;
}

/** The one pass that every model needs. */
export async function calibrate(graph: Graph, { axes, layers, fitted, heldOut }: Wanted): Promise<Statistics> {
  const [extremes, { moments }] = await gather(
    graph,
    [fitted, heldOut],
    (probed) => [
      new ExtremesProbe(probed, axes, [fitted.size, heldOut.size]),
      new MomentsProbe(
        probed,
        layers.flatMap((id) => asLayer(probed.value(id).producer) ?? []),
      ),
    ],
    'Calibrating',
  );
  const fittedExtremes = fitted.size && heldOut.size ? extremes.over(1) : undefined;
  return { extremes: extremes.over(), fittedExtremes, heldOut, moments };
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
