import type { Moments } from '../calibrate/moments.js';
import { emit } from '../emit/emit.js';
import type { Graph } from '../graph/graph.js';
import { chooseGrids, type GridOptions } from '../plan/grids.js';
import type { LayerWeights, Placement, Range } from '../plan/plan.js';
import { rereadGates } from '../plan/reread-gates.js';
import { required } from '../support/errors.js';
import type { Job } from '../support/job.js';
import type { Encodings } from './encode-channels.js';
import type { Equalized } from './equalize.js';
import { roundWeights } from './round-weights.js';

/** A float graph with all that any placement on it needs. */
export interface Refined {
  graph: Graph;
  encodings: Encodings;
  /** For every tensor with a pair. */
  ranges: Map<string, Range>;
  weights: Map<string, LayerWeights>;
}

/** plan → emit, for one placement. */
export function quantizedGraph(refined: Refined, placement: Placement, options: GridOptions): Graph {
  const { graph, ranges } = refined;
  const { weights } = refined;
  const grids = chooseGrids(graph, placement, ranges, options);
  const plan = { placement, grids, rereads: rereadGates(graph, placement, grids), weights };
  return emit(graph, plan, options);
}

interface Rounding {
  placement: Placement;
  moments: ReadonlyMap<string, Moments>;
  options: GridOptions & { perTensor: boolean };
  correct: boolean;
  compensate: boolean;
  job: Job;
}

export async function roundLayers({ graph, ranges, encodings }: Equalized, rounding: Rounding): Promise<Refined> {
  const { placement, moments, options, correct, compensate, job } = rounding;
  const grids = chooseGrids(graph, placement, ranges, options);
  const weights = new Map<string, LayerWeights>();
  const ids = [...placement.layers, ...placement.floatLayers];
  for (const id of ids) {
    await job.step('Rounding weights', weights.size, ids.length);
    const node = required(graph.value(id).producer, `layer ${id}`);
    const inputScale = placement.layers.has(id) ? required(grids.get(node.input.name), 'grid').scale : undefined;
    const encoding = encodings.get(node.input.name);
    weights.set(
      id,
      roundWeights(node, { ...options, inputScale, encoding, correct, compensate, moments: moments.get(id) }),
    );
  }
  const carried = [...placement.pairs].map(([name, { gridOf }]): [string, Range] => [
    name,
    required(ranges.get(gridOf), 'range'),
  ]);
  return { graph, encodings, weights, ranges: new Map([...carried, ...ranges]) };
}
