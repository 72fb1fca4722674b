/** States a part's choice of precisions as a minimum-cut problem, once, and solves it for the nodes between planned layers. */

import { isNpuTarget } from '../../backends/targets/settings.js';
import type { LayerConfig, TradeOff } from '../../common/api/plan.js';
import type { Node } from '../../ir/graph/node.js';
import type { ModelPlan } from '../plan/model-plan.js';
import { getLayerConfig } from '../plan/model-plan.js';
import type { PreparedPart } from '../prepare/prepared-model.js';
import type { NpuAnalysis } from '../schemes/npu/analyze-for-npu.js';
import { analyzeForNpu } from '../schemes/npu/analyze-for-npu.js';
import { getScheme } from '../schemes/registry.js';
import { W8A8_STATIC } from '../schemes/w8a8-static.js';
import type { PrecisionPlan } from './min-cut/pareto-front.js';
import { solveForTradeOff } from './min-cut/pareto-front.js';
import type { MinCutProblem } from './min-cut/problem.js';
import type { CutAnalysis, MixedPrecisionAnalysis } from './mixed-precision-analysis.js';
import { analyzeMixedPrecision } from './mixed-precision-analysis.js';

/** The analysis of a part for a CPU-like target, or for an NPU. */
export type PartAnalysis = MixedPrecisionAnalysis | NpuAnalysis;

const analyses = new WeakMap<PreparedPart, Promise<PartAnalysis>>();

/** Measures a part's sensitivities, and returns its problem. Later calls return the same result. */
export function analyzePart(part: PreparedPart): Promise<PartAnalysis> {
  const analyze = (): Promise<PartAnalysis> => {
    part.job.enterStep('choose');
    return isNpuTarget(part.settings)
      ? analyzeForNpu(part)
      : analyzeMixedPrecision(part.simplified.graph, part.calibration, part);
  };
  const analysis = analyses.get(part) ?? analyze();
  analyses.set(part, analysis);
  return analysis;
}

/** Returns a copy of a problem in which each node that has a configuration is fixed to the label of its scheme. */
export function pinLayers(problem: MinCutProblem, getConfig: (node: Node) => LayerConfig | undefined): MinCutProblem {
  const pinned = problem.clone();
  for (const node of problem.nodeVariables.keys()) {
    const config = getConfig(node);
    if (config) pinned.fix(problem.variableFor(node), getScheme(config) === W8A8_STATIC);
  }
  return pinned;
}

/** Solves for the nodes between the layers, with every layer fixed to its scheme in the plan. */
export function solveBetweenLayers(
  { problem, fastest }: CutAnalysis,
  plan: ModelPlan,
  tradeOff: TradeOff,
): PrecisionPlan {
  const pinned = pinLayers(problem, ({ layer }) => layer && getLayerConfig(plan, layer.names));
  return solveForTradeOff(pinned, tradeOff, fastest);
}
