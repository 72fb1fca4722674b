import type { Moments } from '../calibrate/moments.js';
import { emit } from '../emit/emit.js';
import { channelConstant } from '../graph/affine.js';
import type { Graph } from '../graph/graph.js';
import { chooseGrids, type GridOptions } from '../plan/grids.js';
import type { LayerWeights, Placement, Range } from '../plan/plan.js';
import { rereadGates } from '../plan/reread-gates.js';
import { required } from '../support/errors.js';
import type { Job } from '../support/job.js';
import { clipBounds } from '../targets/operators.js';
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

/** Gains bring a Clip's ceiling nearer, which a pair's range allows for. Where no pair is left, it is put back. */
function withTrueCeilings({ graph: source, encodings }: Refined, placement: Placement): Graph {
  const graph = source.clone();
  for (const node of graph.nodes()) {
    const ceiling = clipBounds(node)?.[1] ?? Infinity;
    const encoding = node.op === 'Clip' && encodings.get(node.id);
    if (!encoding || !Number.isFinite(ceiling) || placement.pairs.has(node.id)) continue;
    const ceilings = channelConstant(
      graph,
      encoding.scale.map((gain) => gain * ceiling),
      node.input,
      encoding.axis,
    );
    graph.replace(node.output, graph.op('Min', [graph.op('Relu', [node.input]), ceilings]));
  }
  return graph;
}

/** plan → emit, for one placement. */
export function quantizedGraph(refined: Refined, placement: Placement, options: GridOptions): Graph {
  const { graph, ranges } = refined;
  const weights = new Map(
    [...placement.layers].map((id) => [id, required(refined.weights.get(id), `weights of ${id}`)]),
  );
  const grids = chooseGrids(graph, placement, ranges, options);
  const plan = { placement, grids, rereads: rereadGates(graph, placement, grids), weights };
  return emit(withTrueCeilings(refined, placement), plan, options);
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
  for (const id of placement.layers) {
    await job.step('Rounding weights', weights.size, placement.layers.size);
    const node = required(graph.value(id).producer, `layer ${id}`);
    const inputScale = required(grids.get(node.input.name), 'grid').scale;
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
