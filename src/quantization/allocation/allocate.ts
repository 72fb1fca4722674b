/**
 * The *allocate* step, which chooses each layer's scheme. It returns fronts of candidates, and one candidate from each makes a
 * plan. Three solvers stand behind it:
 *
 * - Where neighbouring nodes interact, as with static quantization, minimum cuts trade time against error.
 * - Under 4-bit weights, a knapsack trades bytes against error.
 * - Anywhere else, each layer gets the first allowed scheme that it can take.
 */

import { hasTrainedScales } from '../../ir/trained-quantizers.js';
import type { ModelPlan } from '../plan/model-plan.js';
import { warnOfWeakCalibrationSet } from '../prepare/calibration-checks.js';
import type { PreparedModel, PreparedPart } from '../prepare/prepared-model.js';
import type { RunContext } from '../prepare/run-context.js';
import { isStatic } from '../schemes/scheme.js';
import { W4_GROUP } from '../schemes/w4-group.js';
import { createCutFront } from './fronts/cut-front.js';
import { createFixedFront } from './fronts/fixed-front.js';
import type { Candidate, Front } from './fronts/front.js';
import { createInt4Front } from './fronts/int4-front.js';

/** One candidate from each front of an allocation, in the same order. */
export type Selection = readonly Candidate[];

/** The candidates for a whole model. Each part belongs to one front. */
export interface Allocation {
  model: PreparedModel;
  fronts: readonly Front[];
}

async function createPartFront(part: PreparedPart, index: number, run: RunContext): Promise<Front> {
  const { precision, accuracyTarget, target } = run.settings;
  const isLeadingStatic = isStatic(part.schemes[0]);
  const isTrained = hasTrainedScales(part.simplified.graph);
  if (isLeadingStatic && !isTrained) await warnOfWeakCalibrationSet(part.calibration, run.job);
  const savedGraph = run.savedGraphs?.[index];
  if (savedGraph) return createFixedFront(part, savedGraph.tradeOff, run);
  if (!isLeadingStatic) return createFixedFront(part, 'most-accurate', run);
  // Training has already chosen the layers to quantize.
  if (isTrained) return createFixedFront(part, 'all-int8', run);
  // On an NPU, some nodes must have 16 bits, which only its problem knows.
  const needsNoAnalysis = precision === 'int8' && !accuracyTarget && target.qdqCoverage === 'layers';
  return needsNoAnalysis ? createFixedFront(part, 'all-int8', run) : createCutFront(part, run);
}

/** Analyzes a model as far as its schemes require, and returns the candidates for it. A saved plan leaves only one. */
export async function allocate(model: PreparedModel, run: RunContext): Promise<Allocation> {
  const int4Parts = run.savedGraphs ? [] : model.parts.filter(({ schemes }) => schemes[0] === W4_GROUP);
  const fronts: Front[] = [];
  for (const [index, part] of model.parts.entries())
    if (!int4Parts.includes(part)) fronts.push(await createPartFront(part, index, run));
  if (int4Parts.length) fronts.push(await createInt4Front(int4Parts, model, run));
  return { model, fronts };
}

/** Returns the plan that a selection makes. */
export function toModelPlan({ model, fronts }: Allocation, selection: Selection): ModelPlan {
  return {
    tradeOffs: model.parts.map((part) => selection[fronts.findIndex(({ parts }) => parts.includes(part))].tradeOff),
    layers: new Map(selection.flatMap(({ layers }) => [...layers])),
  };
}
