/**
 * The front of a part whose leading scheme is static quantization, by minimum cuts.
 *
 * A cut gives each node one of two labels. On a CPU they are "static int8" and "not static", and a layer with the second
 * label takes whichever of its other schemes is best: dynamic quantization with some transforms, or float arithmetic.
 * On an NPU the labels are 8-bit and 16-bit activations.
 */

import { type LinearAlgebra, withLinearAlgebra } from '../../../backends/runtime/linear-algebra.js';
import { isNpuTarget } from '../../../backends/targets/settings.js';
import type { LayerConfig } from '../../../common/api/plan.js';
import { required } from '../../../common/errors.js';
import { sum } from '../../../common/math.js';
import { once } from '../../../common/once.js';
import type { Node } from '../../../ir/graph/node.js';
import type { FloatReason } from '../../../ir/graph/precision.js';
import { findSharedWeights } from '../../../ir/graph/shared-weights.js';
import { isLookup } from '../../plan/weighted-nodes.js';
import { observePartMatrices } from '../../prepare/matrix-inputs.js';
import type { PreparedPart } from '../../prepare/prepared-model.js';
import type { RunContext } from '../../prepare/run-context.js';
import { FP16 } from '../../schemes/fp16.js';
import { FP32 } from '../../schemes/fp32.js';
import { findScheme, getScheme } from '../../schemes/registry.js';
import type { Scheme } from '../../schemes/scheme.js';
import { canTakeScheme, isStatic } from '../../schemes/scheme.js';
import { W8 } from '../../schemes/w8.js';
import { analyzePart, pinLayers } from '../analyze-part.js';
import { FLOAT_LAYER_WEIGHTS, PLAN_SELECTION } from '../defaults.js';
import { ErrorModel } from '../estimates/error-model.js';
import { estimateFloatTime } from '../estimates/node-costs.js';
import type { PrecisionPlan } from '../min-cut/pareto-front.js';
import { computeParetoFront, createUniformPlan } from '../min-cut/pareto-front.js';
import type { LayerOption, MinCutProblem } from '../min-cut/problem.js';
import type { CutAnalysis } from '../mixed-precision-analysis.js';
import { logFloatLayers, logParetoFront } from '../selection/explain.js';
import type { Promotion } from '../selection/promotions.js';
import { selectPromotions } from '../selection/promotions.js';
import type { ParetoFront } from '../selection/select-plan.js';
import {
  findPlansWithSpeedup,
  getAllFloatPlan,
  predictsReliableSpeedup,
  selectPlan,
} from '../selection/select-plan.js';
import type { LayerGroup } from './default-configs.js';
import { DefaultConfigs, groupLayers } from './default-configs.js';
import type { Candidate, Front } from './front.js';

/** A group of layers, with the ways in which it can run other than with static quantization. */
interface GroupOptions {
  group: LayerGroup;
  options: LayerOption[];
}

/** Asks each scheme that a group may get for its predictions. A group that can only run in int8 or float is left out. */
async function estimateOptions(
  part: PreparedPart,
  groups: readonly LayerGroup[],
  { graph, sensitivities, validationSet }: CutAnalysis,
  defaults: DefaultConfigs,
  algebra: LinearAlgebra,
  run: RunContext,
): Promise<GroupOptions[]> {
  const { target } = run.settings;
  const context = {
    errorModel: new ErrorModel(graph, sensitivities),
    sensitivities,
    sampleInputRows: once(() => observePartMatrices(part, validationSet, false, run)),
    algebra,
    target,
  };
  const results: GroupOptions[] = [];
  for (const group of groups) {
    const { nodes, tiedLookups, pin } = group;
    if (nodes.some(({ node, isNested }) => isNested || isLookup(node))) continue;
    const schemes = pin
      ? [getScheme(pin)]
      : part.schemes.filter(
          (scheme) => scheme.estimate && [...nodes, ...tiedLookups].every((layer) => defaults.suits(layer, scheme)),
        );
    const estimates: LayerOption[] = [];
    for (const scheme of schemes) estimates.push(...((await scheme.estimate?.(nodes, { ...context, pin })) ?? []));
    if (!estimates.length) continue;
    const inFloat = { time: sum(nodes.map(({ node }) => estimateFloatTime(node, target.costs))), error: 0 };
    results.push({ group, options: pin ? estimates : [inFloat, ...estimates] });
  }
  return results;
}

/** Returns a copy of the problem in which pinned layers have fixed labels, and groups may take one of their options. */
function extendProblem({ problem }: CutAnalysis, groupOptions: readonly GroupOptions[]): MinCutProblem {
  const extended = pinLayers(problem, ({ layer }) => layer?.config);
  for (const { group, options } of groupOptions)
    extended.offerOptions(
      group.nodes.map(({ node }) => node),
      options,
    );
  return extended;
}

/** Describes the search for an accuracy target, for a solution that such a search is trying. */
interface AccuracyTargetContext {
  /** The solution that would have been selected without the target. */
  defaultSolution: PrecisionPlan;
  /** The squared error that the target allows, as a fraction of the outputs' squared signal. */
  allowedError: number;
}

/**
 * Returns the float nodes that may store their weights as int8. Nodes are taken in order of least error per weight,
 * until their total error reaches a small allowance. A node without a known error counts as error-free.
 */
function selectWeightOnlyLayers(
  { weightOnlyErrors }: MinCutProblem,
  floatNodes: readonly Node[],
  solutionError: number,
  allowedError = Infinity,
): Set<Node> {
  const getError = (node: Node): number => weightOnlyErrors.get(node) ?? 0;
  const getErrorPerWeight = (node: Node): number => getError(node) / (node.inputs[1]?.constant?.size || 1);

  const { maxErrorFraction, minErrorAllowance } = FLOAT_LAYER_WEIGHTS;
  // A strict accuracy target lowers the minimum allowance.
  const allowance = Math.max(
    maxErrorFraction * solutionError,
    Math.min(minErrorAllowance, maxErrorFraction * allowedError),
  );

  const weightOnlyLayers = new Set<Node>();
  let totalError = 0;
  for (const node of floatNodes.toSorted((a, b) => getErrorPerWeight(a) - getErrorPerWeight(b))) {
    totalError += getError(node);
    if (totalError <= allowance) weightOnlyLayers.add(node);
  }
  return weightOnlyLayers;
}

/** Turns the solutions of one part's problem into candidates. */
class CandidateBuilder {
  readonly #layersSharingWeights: ReadonlySet<string>;
  /** The scheme of the second label where that is static too, as on an NPU. */
  readonly #wideScheme: Scheme | undefined;

  constructor(
    private readonly part: PreparedPart,
    private readonly groups: readonly LayerGroup[],
    private readonly defaults: DefaultConfigs,
    private readonly problem: MinCutProblem,
    private readonly front: ParetoFront,
  ) {
    this.#layersSharingWeights = new Set(findSharedWeights(part.simplified.graph).flatMap(({ layerIds }) => layerIds));
    this.#wideScheme = part.schemes.slice(1).find(isStatic);
  }

  /** Returns why a solution leaves a node in float. */
  #explainFloat(node: Node, target?: AccuracyTargetContext): FloatReason {
    const isQuantizedIn = (solution: PrecisionPlan): boolean =>
      solution.assignment[this.problem.variableFor(node)] || solution.options.get(node)?.config !== undefined;
    if (target && isQuantizedIn(target.defaultSolution))
      return this.part.settings.isFallback ? 'accuracy' : 'accuracyTarget';
    // `plans[0]` is the fastest solution, which ignores error. Int8 counts as no faster if even that leaves the node in
    // float, or if its speed-up is within the cost model's margin of error.
    return predictsReliableSpeedup(this.front) && isQuantizedIn(this.front.plans[0]) ? 'accuracy' : 'speed';
  }

  toCandidate(solution: PrecisionPlan, target?: AccuracyTargetContext): Candidate {
    const { part, defaults, problem } = this;
    // On an NPU, the problem is stated on a later copy of the graph, so its nodes are found by their layers' names.
    const nodesByName = new Map([...problem.nodeVariables.keys()].map((node) => [node.layer?.names[0], node]));
    const isNarrow = (node: Node): boolean => solution.assignment[problem.variableFor(node)];
    const floatNodes = [...problem.nodeVariables.keys()].filter(
      (node) => !isNarrow(node) && !solution.options.get(node)?.config,
    );
    const weightOnlyLayers = selectWeightOnlyLayers(problem, floatNodes, solution.error, target?.allowedError);

    const floatReasons = new Map<string, FloatReason>();
    const configure = (group: LayerGroup): LayerConfig => {
      const [layer] = group.nodes;
      const option = solution.options.get(layer.node)?.config;
      if (option || group.pin)
        return { ...group.pin, ...option, scheme: required(option ?? group.pin, 'config').scheme };
      const node = nodesByName.get(layer.names[0]);
      if (!node) return defaults.choose(group, (scheme) => !scheme.quantizesActivations);
      const staticScheme = isNarrow(node) ? part.schemes[0] : this.#wideScheme;
      if (staticScheme && canTakeScheme(layer, staticScheme, part.settings)) return { scheme: staticScheme.name };

      const reason = this.#explainFloat(node, target);
      for (const name of layer.names) floatReasons.set(name, reason);
      // A shared weight stays int8, because a float copy for this layer would put the weight in the file twice. The
      // exception is a layer that is in float to meet the user's accuracy target.
      const keepsSharedWeight = this.#layersSharingWeights.has(node.id) && reason !== 'accuracyTarget';
      const allowsInt8 = weightOnlyLayers.has(node) || keepsSharedWeight;
      return defaults.choose(
        group,
        (scheme) => !scheme.quantizesActivations && (allowsInt8 || scheme.weightStorage !== 'int8'),
      );
    };
    // The members of a group are configured one by one, since they are tied only if the group has options.
    const members = this.groups.flatMap((group) => group.nodes.map((layer) => ({ ...group, nodes: [layer] })));
    const layers = new Map(members.flatMap((member) => defaults.expand(member, configure(member))));
    return { layers, tradeOff: solution.tradeOff, error: solution.error, floatReasons, solution };
  }

  /**
   * Lists the float layers that keep float16 weights for accuracy's sake. Each is a `Promotion` from int8: it adds one byte
   * for each weight.
   */
  listPromotions({ layers }: Candidate): (Promotion & { names: readonly string[] })[] {
    return this.groups.flatMap(({ nodes, pin }) =>
      nodes.flatMap((layer) => {
        const error = this.problem.weightOnlyErrors.get(layer.node);
        const scheme = findScheme(layers.get(layer.names[0])?.scheme);
        const hasFloatWeights = scheme === FP16 || scheme === FP32;
        const isOptional = !pin && error !== undefined && hasFloatWeights && this.defaults.suits(layer, W8);
        return isOptional ? [{ names: layer.names, error, bytes: layer.weight.stored.size }] : [];
      }),
    );
  }

  /** Returns a candidate in which the float16 weights that remove the least error per byte are int8, until the rest add at most `bytes`. */
  limitPromotions(candidate: Candidate, bytes: number): Candidate {
    const promotions = this.listPromotions(candidate);
    const kept = selectPromotions(promotions, bytes);
    const layers = new Map(candidate.layers);
    for (const { names } of promotions.filter((promotion) => !kept.includes(promotion)))
      for (const name of names) layers.set(name, { scheme: W8.name });
    return { ...candidate, layers };
  }
}

/** Analyzes a part, and returns its front. */
export async function createCutFront(part: PreparedPart, run: RunContext): Promise<Front> {
  const { settings, job } = run;
  const analysis = await analyzePart(part);
  const defaults = new DefaultConfigs([part], part.schemes, settings);
  const groups = groupLayers(part.layers, true);
  const groupOptions = await withLinearAlgebra((algebra) =>
    estimateOptions(part, groups, analysis, defaults, algebra, run),
  );
  const problem = extendProblem(analysis, groupOptions);
  // The bound from the untuned cost model holds only for the problem that it was computed on.
  const isExtended = groupOptions.length > 0 || groups.some(({ pin }) => pin);
  const plans = await computeParetoFront(problem, job, analysis.fastest);
  // The first option of a group that is not pinned is to stay in float.
  const dynamicLayersTime = sum(groupOptions.map(({ group, options }) => (group.pin ? 0 : options[0].time)));
  const front = {
    plans,
    untunedTime: analysis.untunedTime && (isExtended ? Infinity : analysis.untunedTime),
    isOneOfSeveralParts: run.parts.length > 1,
    isTransformer: dynamicLayersTime > PLAN_SELECTION.transformers.minTimeShare * getAllFloatPlan(plans).time,
  };
  logParetoFront({ ...analysis, problem }, front.plans, job);
  const builder = new CandidateBuilder(part, groups, defaults, problem, front);

  // An NPU has no float to fall back to, so its slowest solution is as good a candidate as any other.
  const isNpu = isNpuTarget(settings);
  const wantsAllInt8 = settings.precision === 'int8';
  const allInt8 = (): PrecisionPlan => (isNpu ? front.plans[0] : createUniformPlan(problem, true));
  const defaultSolution = wantsAllInt8 ? allInt8() : selectPlan(front).plan;
  logFloatLayers({ ...analysis, problem }, defaultSolution, job);
  const minSqnrDb = settings.accuracyTarget?.minSqnr ?? 0;
  const target = settings.accuracyTarget && { defaultSolution, allowedError: 10 ** (-minSqnrDb / 10) };
  const defaultCandidate = builder.toCandidate(defaultSolution, target);
  const moreAccurate = (isNpu ? front.plans : findPlansWithSpeedup(front.plans)).filter(
    ({ error }) => error < defaultSolution.error,
  );
  return {
    parts: [part],
    defaultCandidate,
    listCandidates: () => [defaultCandidate, ...moreAccurate.map((solution) => builder.toCandidate(solution, target))],
    listFasterCandidates: () =>
      front.plans
        .filter(({ time }) => !wantsAllInt8 && time * PLAN_SELECTION.minSpeedup <= defaultSolution.time)
        .map((solution) => builder.toCandidate(solution, target)),
    mostAccurateDescription: isNpu ? 'with every activation in 16 bits' : undefined,
    promotions: {
      countBytes: (candidate) => sum(builder.listPromotions(candidate).map(({ bytes }) => bytes)),
      reallocate: (candidate, bytes) => builder.limitPromotions(candidate, bytes),
    },
    cut: wantsAllInt8
      ? undefined
      : { ...front, validationSet: analysis.validationSet, toCandidate: (solution) => builder.toCandidate(solution) },
  };
}
