/**
 * The last two steps of static quantization: rounding the weights of an equalized float graph, and emitting the QDQ
 * graph.
 *
 * A *placement* says which layers run in int8 and where the Q/DQ pairs go. It identifies a node by an *id*, which is
 * the name of its first output.
 */

import { type LinearAlgebra, withLinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import { MAX_CONCURRENT_TASKS } from '../../backends/runtime/threads.js';
import type { Settings } from '../../backends/targets/settings.js';
import { required } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { mapConcurrently } from '../../common/map-concurrently.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import type { SharedWeight } from '../../ir/graph/shared-weights.js';
import { countSteps } from '../../ir/trained-quantizers.js';
import type { RewriteContext } from '../../passes/apply.js';
import type { Hessian } from '../observers/hessians.js';
import { emitQdqGraph } from '../qdq/emit/emit.js';
import { deriveGatesFromInputs } from '../qdq/gates-from-quantized.js';
import type { LayerWeights, Placement, Range } from '../qdq/qdq-plan.js';
import { chooseQuantParams, type QuantParamsOptions } from '../qdq/quantization-parameters.js';
import { roundWeights } from '../rounding/round-weights.js';
import type { ChannelTransforms } from './apply-equalization.js';
import type { EqualizedGraph } from './cross-layer-equalization.js';

/** An equalized float graph with its calibration ranges and quantized weights, ready to be emitted as a QDQ graph. */
export interface CalibratedGraph {
  graph: Graph;
  /** The per-channel scales and offsets that cross-layer equalization applied, by tensor name. */
  channelTransforms: ChannelTransforms;
  /** The calibration range of every tensor that has a Q/DQ pair, unless its scale was trained. */
  ranges: Map<string, Range>;
  /**
   * The quantized weights of each layer, by id, and of each embedding table that shares a layer's per-channel weight,
   * by name.
   */
  weights: Map<string, LayerWeights>;
}

/**
 * Computes the quantization parameters for a placement, and emits the QDQ graph.
 *
 * @param speedRewriteContext If it is passed, the rewrites that only speed the model up are applied too. Trial models,
 * which are built only to measure accuracy, leave it out.
 */
export function buildQuantizedGraph(
  { graph, ranges, weights }: CalibratedGraph,
  placement: Placement,
  settings: Settings,
  speedRewriteContext?: RewriteContext,
): Promise<Graph> {
  const quantParams = chooseQuantParams(graph, placement, ranges, settings);
  // Where possible, a HardSwish's HardSigmoid factor, its *gate*, is computed directly from the quantized input.
  const derivedGates = deriveGatesFromInputs(graph, placement, quantParams);
  return emitQdqGraph(graph, { placement, quantParams, derivedGates, weights }, settings, speedRewriteContext);
}

/** The inputs and options for rounding all the layers of a graph. */
interface GraphRoundingOptions {
  placement: Placement;
  /** The statistics of each layer's input that GPTQ and bias correction need, by layer id. */
  hessians: ReadonlyMap<string, Hessian>;
  /** The user's settings. `perTensor` asks for one weight scale per int8 layer, instead of one per output channel. */
  options: QuantParamsOptions & { perTensor: boolean };
  correctBias: boolean;
  useGptq: boolean;
  job: Job;
  /** The label that the progress display shows. */
  stage?: string;
}

/** Returns whether a layer's bias is absent or all zeros. */
function hasNoBias(node: Node): boolean {
  return node.inputs[2]?.constant?.floats().every((bias) => bias === 0) ?? true;
}

/** Quantizes the weights of every int8 and weight-only layer. */
export function roundLayers(equalized: EqualizedGraph, rounding: GraphRoundingOptions): Promise<CalibratedGraph> {
  return withLinearAlgebra((algebra) => roundAllLayers(equalized, rounding, algebra));
}

async function roundAllLayers(
  { graph, ranges, channelTransforms }: EqualizedGraph,
  { placement, hessians, options, correctBias, useGptq, job, stage = 'Rounding weights' }: GraphRoundingOptions,
  algebra: LinearAlgebra,
): Promise<CalibratedGraph> {
  const quantParams = chooseQuantParams(graph, placement, ranges, options);
  const weights = new Map<string, LayerWeights>();
  const layerIds = [...placement.integerLayers, ...placement.weightOnlyLayers];
  const sharedWeightByLayer = new Map(
    placement.sharedWeights.flatMap((shared) => shared.layerIds.map((id) => [id, shared])),
  );
  const roundLayer = async (id: string, shared?: SharedWeight): Promise<{ id: string; rounded: LayerWeights }> => {
    const node = graph.node(id);
    const inputScale = placement.integerLayers.has(id)
      ? required(quantParams.get(node.input.name), 'quantization parameters').scale
      : undefined;
    const inputQuantizer = placement.pairs.get(node.input.name)?.trainedQuantizer;
    const rounded = await roundWeights(
      node,
      {
        ...options,
        inputScale,
        inputStepCount: inputQuantizer && countSteps(inputQuantizer),
        inputTransform: channelTransforms.get(node.input.name),
        hessian: hessians.get(id),
        // GPTQ fits a weight to one layer's inputs, which would harm the other users of a shared weight.
        useGptq: useGptq && !shared,
        // A layer that shares its weight is not given a bias that it did not have.
        correctBias: correctBias && !(shared && hasNoBias(node)),
        // The result of an earlier layer with the same weight, if one has been rounded.
        sharedWith: shared?.layerIds.map((other) => weights.get(other)).find((otherWeights) => otherWeights),
      },
      algebra,
    );
    return { id, rounded };
  };

  const unsharedIds = layerIds.filter((id) => !sharedWeightByLayer.has(id));
  const concurrency = useGptq ? MAX_CONCURRENT_TASKS : 1;
  for await (const { id, rounded } of mapConcurrently(job.withProgress(stage, unsharedIds), concurrency, roundLayer))
    weights.set(id, rounded);

  // Layers that share a weight are rounded in turn, so that later ones can reuse the first result. The int8 layers come
  // first in `layerIds`, so that result respects the limits of the integer kernels.
  for (const id of layerIds) {
    const shared = sharedWeightByLayer.get(id);
    if (!shared) continue;
    await job.reportProgress(stage, unsharedIds.length, unsharedIds.length);
    const { rounded } = await roundLayer(id, shared);
    weights.set(id, rounded);
    // A tied embedding table needs a scale per row, so it can reuse only per-channel weights.
    const isPerChannel = rounded.scales.length > 1;
    if (isPerChannel) for (const table of shared.embeddingNames) weights.set(table, rounded);
  }

  // A tensor that takes its quantization parameters from another (`paramsSource`), as a Reshape's output does, takes
  // that tensor's range too, unless it has a range already.
  const inheritedRanges = [...placement.pairs].flatMap(([name, { paramsSource }]): [string, Range][] => {
    const range = ranges.get(paramsSource);
    return range ? [[name, range]] : [];
  });
  return { graph, channelTransforms, weights, ranges: new Map([...inheritedRanges, ...ranges]) };
}
