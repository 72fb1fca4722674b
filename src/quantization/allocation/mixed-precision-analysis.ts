import type { CostModel } from '../../backends/targets/costs.js';
import { type Settings, usesLowerings } from '../../backends/targets/settings.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Baseline } from '../../evaluation/fidelity/baseline.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asConv } from '../../ir/graph/layer.js';
import type { Node } from '../../ir/graph/node.js';
import { staysFloat } from '../../ir/graph/precision.js';
import { dataInputs, isReluLike, VALUE_PRESERVING_OPS } from '../../ir/operators.js';
import { predictPaddedChannels } from '../../passes/lower/channels/pad-channels.js';
import { computeSubpixelConvSizes } from '../../passes/lower/resampling/lower-conv-transposes.js';
import { findInt8ConvRegion } from '../../passes/patterns/int8-conv-region.js';
import { placeQdqPairs } from '../qdq/fusion-aware-placement.js';
import { findPrecisionCriticalLayers } from '../qdq/precision-critical-layers.js';
import { estimateFloatTime, type IntegerCostModel } from './estimates/node-costs.js';
import { buildMinCutProblem } from './min-cut/build-problem.js';
import { computeParetoFront, createPrecisionPlan, solveWithFixedPrecisions } from './min-cut/pareto-front.js';
import type { CostTerm, MinCutProblem } from './min-cut/problem.js';
import type { ParetoFront } from './selection/select-plan.js';
import { selectPlan } from './selection/select-plan.js';
import { analyzeSensitivity } from './sensitivity/sensitivity-analysis.js';
import type { SensitivityMap } from './sensitivity/tensor-sensitivity.js';

/** The plans to choose among for one simplified graph. */
export interface MixedPrecisionAnalysis extends ParetoFront {
  graph: Graph;
  problem: MinCutProblem;
  costModel: IntegerCostModel;
  /** The samples that the use was worked out on. A chosen plan is confirmed on them. */
  validationSet: Dataset;
  /** Empty where there was no survey. Every plan then has no predicted error, and the choice goes by time. */
  sensitivities: SensitivityMap;
}

/** Enough to show an error of several times the predicted one. A heavy model gets as few as fit in the time. */
const STUDIED = { most: 32, least: 12, nanoseconds: 1.5e9 };

/** The nodes that can run in integers, once they are lowered. */
function candidatesIn(graph: Graph, settings: Settings): Set<Node> {
  const { integerNodes: integer, integerLayers: layers } = placeQdqPairs(graph, settings);
  const lowerable = usesLowerings(settings) ? findInt8ConvRegion(graph, settings.target) : new Set();
  const exact = findPrecisionCriticalLayers(graph);
  const isCandidate = (node: Node): boolean => {
    if (exact.has(node) || staysFloat(node)) return false;
    if (layers.has(node.id) || lowerable.has(node) || (usesLowerings(settings) && computeSubpixelConvSizes(node)))
      return true;
    if (isReluLike(node) && node.input.soleConsumer && asConv(node.input.producer)) return true;
    // A Q may go before these or after them. It is costed at the layer.
    return integer.has(node.id) && !VALUE_PRESERVING_OPS.has(node.type);
  };
  return new Set(graph.nodes().filter((node) => node.results.length && isCandidate(node)));
}

/**
 * The first half of the choice of precision, which docs/method.md explains. It measures how much each tensor matters
 * (`survey/`), turns that and the target's table into errors and times (`estimates/`), and finds the plans that trade
 * them best (`cut/`). `choice/` then picks one, and marks it on the graph.
 */
export async function analyzeMixedPrecision(
  graph: Graph,
  data: Dataset,
  { baseline, settings, job }: { baseline: Baseline; settings: Settings; job: Job },
): Promise<MixedPrecisionAnalysis> {
  await job.reportProgress('Choosing precision');
  const { target } = settings;
  const candidates = candidatesIn(graph, settings);
  const tensors = new Set(
    [...candidates].flatMap((node) => [...dataInputs(node), ...node.results].map(({ name }) => name)),
  );
  const nodes = graph.nodes().filter(({ results }) => results.length);
  const nanoseconds = sum(nodes.map((node) => estimateFloatTime(node, target.costs)));
  const studied = data.take(
    Math.max(STUDIED.least, Math.min(STUDIED.most, Math.round(STUDIED.nanoseconds / nanoseconds))),
  );
  const surveys = settings.effort === 'default' || settings.accuracyTarget;
  const surveyed = surveys
    ? await analyzeSensitivity(graph, tensors, {
        data,
        fp32Nanoseconds: nanoseconds,
        baseline,
        schema: await baseline.getSchema(studied),
        job,
      })
    : new Map();
  const widths = predictPaddedChannels(graph, settings);
  const posed = (costs: CostModel): MinCutProblem =>
    buildMinCutProblem(graph, candidates, surveyed, { ...target, costs }, { costs, widths });
  const problem = posed(target.costs);
  const untunedTime = target.defaultCosts && (await timeOfChoice(posed(target.defaultCosts), problem, job));
  const plans = await computeParetoFront(problem, job);
  return {
    graph,
    problem,
    costModel: { costs: target.costs, widths },
    validationSet: studied,
    sensitivities: surveyed,
    plans,
    untunedTime,
  };
}

/** The time in one problem of the plan that another prefers. Both give their nodes the same variables. */
async function timeOfChoice(choosing: MinCutProblem, timing: MinCutProblem, job: Job): Promise<number> {
  const { assignment, rescaledTensors: scaled } = selectPlan({
    plans: await computeParetoFront(choosing, job),
  }).plan;
  const held = solveWithFixedPrecisions(timing, (variable) => assignment[variable]);
  const isRemedied = ({ rescaling: remedy }: CostTerm): boolean =>
    remedy !== undefined && scaled[remedy.granularity].has(remedy.tensor);
  return createPrecisionPlan(timing.terms, held.assignment, isRemedied).time;
}
