import { type LinearAlgebra, withLinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import { MAX_CONCURRENT_TASKS } from '../../backends/runtime/threads.js';
import type { Settings } from '../../backends/targets/settings.js';
import { required } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { mapConcurrently } from '../../common/map-concurrently.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import type { SharedWeight } from '../../ir/graph/shared-weights.js';
import type { RewriteContext } from '../../passes/apply.js';
import type { Hessian } from '../observers/hessians.js';
import { emitQdqGraph } from '../qdq/emit/emit.js';
import { deriveGatesFromInputs } from '../qdq/gates-from-quantized.js';
import type { LayerWeights, Placement, Range } from '../qdq/qdq-plan.js';
import { chooseQuantParams, type QuantParamsOptions } from '../qdq/quantization-parameters.js';
import { roundWeights } from '../rounding/round-weights.js';
import type { ChannelTransforms } from './apply-equalization.js';
import type { EqualizedGraph } from './cross-layer-equalization.js';

/** A float graph with all that any placement on it needs. */
export interface CalibratedGraph {
  graph: Graph;
  channelTransforms: ChannelTransforms;
  /** For every tensor with a pair. */
  ranges: Map<string, Range>;
  weights: Map<string, LayerWeights>;
}

/** plan → emit, for one placement. */
export function buildQuantizedGraph(
  refined: CalibratedGraph,
  placement: Placement,
  options: Settings,
  final?: RewriteContext,
): Promise<Graph> {
  const { graph, ranges } = refined;
  const { weights } = refined;
  const grids = chooseQuantParams(graph, placement, ranges, options);
  const plan = { placement, quantParams: grids, derivedGates: deriveGatesFromInputs(graph, placement, grids), weights };
  return emitQdqGraph(graph, plan, options, final);
}

interface Rounding {
  placement: Placement;
  hessians: ReadonlyMap<string, Hessian>;
  options: QuantParamsOptions & { perTensor: boolean };
  correctBias: boolean;
  useGptq: boolean;
  job: Job;
  /** What progress calls it, if it is only a trial. */
  stage?: string;
}

function hasNoBias(node: Node): boolean {
  return node.inputs[2]?.constant?.floats().every((bias) => bias === 0) ?? true;
}

export function roundLayers(equalized: EqualizedGraph, rounding: Rounding): Promise<CalibratedGraph> {
  return withLinearAlgebra((algebra) => roundEach(equalized, rounding, algebra));
}

async function roundEach(
  { graph, ranges, channelTransforms: encodings }: EqualizedGraph,
  rounding: Rounding,
  algebra: LinearAlgebra,
): Promise<CalibratedGraph> {
  const {
    placement,
    hessians,
    options,
    correctBias: correct,
    useGptq: compensate,
    job,
    stage = 'Rounding weights',
  } = rounding;
  const grids = chooseQuantParams(graph, placement, ranges, options);
  const weights = new Map<string, LayerWeights>();
  const ids = [...placement.integerLayers, ...placement.weightOnlyLayers];
  const sharings = new Map(placement.sharedWeights.flatMap((sharing) => sharing.layers.map((id) => [id, sharing])));
  const round = async (id: string, sharing?: SharedWeight): Promise<[string, LayerWeights]> => {
    const node = graph.node(id);
    const rounded = await roundWeights(
      node,
      {
        ...options,
        inputScale: placement.integerLayers.has(id) ? required(grids.get(node.input.name), 'grid').scale : undefined,
        inputTransform: encodings.get(node.input.name),
        hessian: hessians.get(id),
        // What suits one layer's inputs does not suit another's, or a table's readers.
        useGptq: compensate && !sharing,
        correctBias: correct && !(sharing && hasNoBias(node)),
        sharedWith: sharing?.layers.map((twin) => weights.get(twin)).find((found) => found),
      },
      algebra,
    );
    return [id, rounded];
  };
  const apart = ids.filter((id) => !sharings.has(id));
  for await (const [id, rounded] of mapConcurrently(
    job.withProgress(stage, apart),
    compensate ? MAX_CONCURRENT_TASKS : 1,
    round,
  ))
    weights.set(id, rounded);
  // Those in integers come first, so a shared weight keeps to their limits.
  for (const id of ids) {
    const sharing = sharings.get(id);
    if (!sharing) continue;
    await job.reportProgress(stage, apart.length, apart.length);
    const [, rounded] = await round(id, sharing);
    weights.set(id, rounded);
    for (const table of rounded.scales.length > 1 ? sharing.tables : []) weights.set(table, rounded);
  }
  const carried = [...placement.pairs].map(([name, { paramsSource: gridOf }]): [string, Range] => [
    name,
    required(ranges.get(gridOf), 'range'),
  ]);
  return { graph, channelTransforms: encodings, weights, ranges: new Map([...carried, ...ranges]) };
}
