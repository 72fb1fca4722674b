/** The front of a part for which there is nothing to solve: each layer has its pin, or the first scheme that it can take. */

import type { Settings } from '../../../backends/targets/settings.js';
import type { TradeOff } from '../../../common/api/plan.js';
import type { FloatReason } from '../../../ir/graph/precision.js';
import type { PreparedPart } from '../../prepare/prepared-model.js';
import type { RunContext } from '../../prepare/run-context.js';
import { W8 } from '../../schemes/w8.js';
import { DefaultConfigs, groupLayers } from './default-configs.js';
import type { Candidate, Front } from './front.js';

/** Returns the reason that the summary gives for a graph whose layers all compute in float. */
function getWeightOnlyReason({ precision, target, accuracyTarget, isFallback }: Settings): FloatReason {
  if (target.qdqCoverage === 'none') return 'target';
  if (isFallback) return 'accuracy';
  if (precision === 'weights') return 'requested';
  return accuracyTarget ? 'accuracyTarget' : 'size';
}

/** Returns the candidate in which every layer has its default configuration. */
export function createDefaultCandidate(part: PreparedPart, tradeOff: TradeOff, settings: Settings): Candidate {
  const defaults = new DefaultConfigs([part], part.schemes, settings);
  const groups = groupLayers(part.layers);
  const layers = new Map(groups.flatMap((group) => defaults.expand(group, defaults.choose(group))));
  const isWeightOnly = part.schemes[0] === W8;
  const explainedNames = groups.flatMap(({ nodes, pin }) =>
    isWeightOnly && !pin ? nodes.flatMap(({ names }) => names) : [],
  );
  const floatReasons = new Map(explainedNames.map((name) => [name, getWeightOnlyReason(settings)]));
  return { layers, tradeOff, error: 0, floatReasons };
}

/** Returns the front whose only candidate is the default one. */
export function createFixedFront(part: PreparedPart, tradeOff: TradeOff, run: RunContext): Front {
  const defaultCandidate = createDefaultCandidate(part, tradeOff, run.settings);
  return {
    parts: [part],
    defaultCandidate,
    listCandidates: () => [defaultCandidate],
    mostAccurateDescription: run.savedGraphs ? 'with this plan' : `even with ${part.schemes[0].description}`,
  };
}
