/**
 * Mixed-precision quantization by sensitivity analysis and a minimum cut along a Pareto front.
 *
 * A few layers cause most of a model's quantization error, and some are no faster in int8. A *plan* says which nodes
 * run in int8 and which stay in float. It is chosen in four steps:
 * 1. `sensitivity/` measures, by backpropagation, how much noise in each tensor changes the model's outputs.
 * 2. `estimates/` predicts each node's error from that, and its time in either precision from the target's cost model.
 * 3. `min-cut/` minimizes time + weight · error exactly. Sweeping the weight yields the Pareto front of time and error.
 * 4. `selection/` picks a plan from the front, and corrects that choice by measurements on real samples.
 *
 * This file runs the first two steps, and states the problem for the third.
 */

import type { CostModel } from '../../backends/targets/costs.js';
import { allowsInt8KernelRewrites, type Settings } from '../../backends/targets/settings.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Baseline } from '../../evaluation/fidelity/baseline.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asConv } from '../../ir/graph/layer.js';
import type { Node } from '../../ir/graph/node.js';
import { staysFloat } from '../../ir/graph/precision.js';
import { inputsExceptParameters, isReluLike, REARRANGING_OPS } from '../../ir/operators.js';
import { predictPaddedChannels } from '../../passes/lower/channels/pad-channels.js';
import { computeSubpixelConvSizes } from '../../passes/lower/resampling/lower-conv-transposes.js';
import { findInt8ConvRegion } from '../../passes/patterns/int8-conv-region.js';
import { placeQdqPairs } from '../qdq/fusion-aware-placement.js';
import { findLayersBeforeLogOrRoot } from '../qdq/precision-critical-layers.js';
import { PLAN_VALIDATION_DEFAULTS } from './defaults.js';
import { estimateFloatTime, type IntegerCostModel } from './estimates/node-costs.js';
import { buildMinCutProblem } from './min-cut/build-problem.js';
import type { PrecisionPlan } from './min-cut/pareto-front.js';
import {
  computeParetoFront,
  createPrecisionPlan,
  rescalesToRemoveError,
  solveForErrorWeight,
  solveWithFixedPrecisions,
} from './min-cut/pareto-front.js';
import type { MinCutProblem } from './min-cut/problem.js';
import type { ParetoFront } from './selection/select-plan.js';
import { selectPlan } from './selection/select-plan.js';
import { analyzeSensitivity } from './sensitivity/sensitivity-analysis.js';
import type { SensitivityMap } from './sensitivity/tensor-sensitivity.js';

/** One graph's minimum-cut problem with no layer pinned, and the data that it was stated from. */
export interface CutAnalysis extends Pick<ParetoFront, 'untunedTime'> {
  graph: Graph;
  problem: MinCutProblem;
  /** The solution that ignores error. */
  fastest: PrecisionPlan;
  /**
   * The samples on which a selected plan is validated. What the model's outputs mean (class scores, boxes and so on)
   * was inferred from the same samples.
   */
  validationSet: Dataset;
  /** Empty if no sensitivity analysis ran. Every plan then has a predicted error of 0, and only time decides. */
  sensitivities: SensitivityMap;
}

/** The analysis of the choice between int8 and float. */
export interface MixedPrecisionAnalysis extends CutAnalysis {
  costModel: IntegerCostModel;
}

/**
 * Returns the nodes that could run in int8. Some can only after *lowering*: the later rewrites that reshape the graph
 * for the runtime's integer kernels.
 */
function findInt8Candidates(graph: Graph, settings: Settings): Set<Node> {
  // The ids of all nodes that the Q/DQ placement runs in int8, and of the weighted layers among those nodes.
  const { integerNodes, integerLayers } = placeQdqPairs(graph, settings);
  const willBeLowered = allowsInt8KernelRewrites(settings);
  const lowerableNodes = willBeLowered ? findInt8ConvRegion(graph, settings.target) : new Set();
  // A logarithm or a root magnifies the rounding error of values near zero, so these layers stay in float.
  const criticalLayers = findLayersBeforeLogOrRoot(graph);
  const isCandidate = (node: Node): boolean => {
    if (criticalLayers.has(node) || staysFloat(node)) return false;
    if (integerLayers.has(node.id) || lowerableNodes.has(node)) return true;
    // A ConvTranspose that is lowered to a Conv and a DepthToSpace.
    if (willBeLowered && computeSubpixelConvSizes(node)) return true;
    // An activation that is fused into a Conv.
    if (isReluLike(node) && node.input.soleConsumer && asConv(node.input.producer)) return true;
    // A Reshape or the like is not a candidate. A QuantizeLinear can go on either side of it, so that cost is counted
    // at the layer that follows.
    return integerNodes.has(node.id) && !REARRANGING_OPS.has(node.type);
  };
  return new Set(graph.nodes().filter((node) => node.results.length && isCandidate(node)));
}

/** Returns the size of the validation set for a model that takes `fp32Nanoseconds` per sample. */
function chooseValidationSampleCount(fp32Nanoseconds: number): number {
  const { minSamples, maxSamples, fp32TimeLimitNanoseconds } = PLAN_VALIDATION_DEFAULTS;
  return Math.max(minSamples, Math.min(maxSamples, Math.round(fp32TimeLimitNanoseconds / fp32Nanoseconds)));
}

/**
 * Returns the time, under a device's tuned cost model, of the plan that the default cost model would select. The two
 * problems are built from the same nodes, so a node has the same variable index in both.
 */
async function predictUntunedPlanTime(
  untunedProblem: MinCutProblem,
  tunedProblem: MinCutProblem,
  job: Job,
): Promise<number> {
  const untunedPlan = selectPlan({ plans: await computeParetoFront(untunedProblem, job) }).plan;
  // The plan keeps its precisions, and its choices of which tensors to rescale (which costs time and removes error).
  // The `terms` are the costs in time and error that the problem sums.
  const { assignment } = solveWithFixedPrecisions(tunedProblem, (variable) => untunedPlan.assignment[variable]);
  return createPrecisionPlan(tunedProblem.terms, assignment, (term) => rescalesToRemoveError(untunedPlan, term)).time;
}

/**
 * States the choice between int8 and float for a graph as a minimum-cut problem. The graph is not changed.
 *
 * @param graph A float graph, simplified but not yet rewritten for the integer kernels.
 * @param data The calibration samples.
 * @param context.baseline The FP32 model, with its cached outputs.
 */
export async function analyzeMixedPrecision(
  graph: Graph,
  data: Dataset,
  { baseline, settings, job }: { baseline: Baseline; settings: Settings; job: Job },
): Promise<MixedPrecisionAnalysis> {
  await job.reportProgress('Choosing precision');
  const { target } = settings;
  const candidates = findInt8Candidates(graph, settings);
  const candidateTensorNames = new Set(
    [...candidates].flatMap((node) => [...inputsExceptParameters(node), ...node.results].map(({ name }) => name)),
  );
  const nodes = graph.nodes().filter(({ results }) => results.length);
  const fp32Nanoseconds = sum(nodes.map((node) => estimateFloatTime(node, target.costs)));
  const validationSet = data.subsample(chooseValidationSampleCount(fp32Nanoseconds));

  // With `--effort fast`, the sensitivity analysis runs only if an accuracy target needs it.
  let sensitivities: SensitivityMap = new Map();
  if (settings.effort === 'default' || settings.holdsOutSamples) {
    // The schema says what the outputs mean, and so how their errors are weighted.
    const schema = await baseline.getSchema(validationSet);
    const inputs = { data, fp32Nanoseconds, baseline, schema, job };
    sensitivities = await analyzeSensitivity(graph, candidateTensorNames, inputs);
  }

  const getPaddedChannelCount = predictPaddedChannels(graph, settings);
  const buildProblem = (costs: CostModel): MinCutProblem =>
    buildMinCutProblem(graph, candidates, sensitivities, { ...target, costs }, { costs, getPaddedChannelCount });
  const problem = buildProblem(target.costs);
  // `defaultCosts` is set only if `costs` was tuned on a device. `untunedTime` is then the time, on that device, of
  // the plan that the default costs would select.
  const untunedTime =
    target.defaultCosts && (await predictUntunedPlanTime(buildProblem(target.defaultCosts), problem, job));
  const costModel = { costs: target.costs, getPaddedChannelCount };
  return {
    graph,
    problem,
    costModel,
    validationSet,
    sensitivities,
    fastest: solveForErrorWeight(problem, 0),
    untunedTime,
  };
}
