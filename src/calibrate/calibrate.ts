import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import { asLayer } from '../graph/layer.js';
import type { Placement, Range } from '../plan/plan.js';
import { gridRoots, measuredAt } from './envelopes.js';
import { ExtremesProbe } from './extremes.js';
import { gather } from './gather.js';
import { type Histogram, HistogramsProbe } from './histograms.js';
import { type Moments, MomentsProbe } from './moments.js';

export interface Statistics {
  extremes: ExtremesProbe;
  moments: ReadonlyMap<string, Moments>;
}

export interface Wanted {
  /** The axis to keep apart in a tensor's extremes, if any. */
  channelAxis: (name: string) => number | undefined;
  moments: boolean;
}

/** The one pass that every model needs. The parts of the data are kept apart in the extremes. */
export async function calibrate(
  graph: Graph,
  placement: Placement,
  parts: readonly Dataset[],
  wanted: Wanted,
): Promise<Statistics> {
  const axes = new Map(
    gridRoots(placement).map((name) => [measuredAt(graph.value(name)).name, wanted.channelAxis(name)]),
  );
  const [extremes, { moments }] = await gather(
    graph,
    parts,
    (probed) => {
      const layers = wanted.moments
        ? [...placement.layers].flatMap((id) => asLayer(probed.value(id).producer) ?? [])
        : [];
      return [
        new ExtremesProbe(
          probed,
          axes,
          parts.map(({ size }) => size),
        ),
        new MomentsProbe(
          probed,
          layers.filter(({ node }) => !node.helper),
        ),
      ];
    },
    'Calibrating',
  );
  return { extremes, moments };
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
