import { DEFAULTS } from '../api/choices.js';
import type { FloatRegion } from '../api/measures.js';
import type { QuantizeOptions } from '../api/options.js';
import type { RunSummary } from '../api/results.js';
import type { Quantization } from '../formats/pairs/quantization.js';
import { rewritesIn } from '../formats/rewrites.js';
import type { Graph } from '../graph/graph.js';
import type { Node } from '../graph/node.js';
import type { FloatReason } from '../graph/precision.js';
import { floatReasonOf, staysFloat } from '../graph/precision.js';
import { floatCost } from '../precision/estimates/node-costs.js';
import { nestedLayers } from '../prepare/admit.js';
import type { Run } from '../prepare/run.js';
import { skippedIn } from '../prepare/samples.js';
import { sum } from '../support/math.js';
import { isLayer } from '../targets/operators.js';
import type { Settings } from '../targets/settings.js';

const REASONS: Record<FloatReason, string> = {
  speed: 'integers would be no faster',
  answers: 'integers would change the answers',
  budget: 'kept in float to meet the budget',
  asked: 'as --precision asks',
  unseen: 'its input was empty on every sample',
  size: 'pairs would not fit --max-size',
  exact: 'its results near zero must stay exact',
  durations: 'they predict the durations',
};

function reasonOfLayer(node: Node): string {
  if (node.excluded) return 'excluded';
  if (!node.inputs[1]?.constant) return 'no weights, as in attention';
  const reason = floatReasonOf(node);
  return reason ? REASONS[reason] : 'no integer kernel in this form';
}

/** Runs of neighbouring layers that are in float for one reason. */
function regionsOf(layers: readonly Node[]): FloatRegion[] {
  const regions: FloatRegion[] = [];
  for (const [index, node] of layers.entries()) {
    if (!staysFloat(node)) continue;
    const reason = reasonOfLayer(node);
    const open = index && floatReasonOf(layers[index - 1]) === floatReasonOf(node) ? regions.at(-1) : undefined;
    if (open) Object.assign(open, { last: node.label, layers: open.layers + 1 });
    else regions.push({ first: node.label, last: node.label, layers: 1, reason });
  }
  return regions;
}

function budgetOf({ refined }: Quantization, { budget, target }: Settings): RunSummary['budget'] {
  if (!budget) return null;
  const layers = refined.graph.nodes().filter(isLayer);
  const kept = layers.filter((node) => floatReasonOf(node) === 'budget');
  const work = (nodes: readonly Node[]): number => sum(nodes.map((node) => floatCost(node, target.costs)));
  return {
    minSqnr: budget.minSqnr ?? null,
    minAgreement: budget.minAgreement ?? null,
    layersInFloat: kept.map(({ label }) => label),
    workInFloat: (100 * work(kept)) / (work(layers) || 1),
  };
}

export function summaryOf(
  quantization: Quantization,
  model: Graph,
  options: Pick<QuantizeOptions, 'target' | 'report'>,
  { settings, job }: Run,
): RunSummary {
  const { refined, placement, samples } = quantization;
  const layers = refined.graph.nodes().filter(isLayer);
  const floats = layers.filter(({ id }) => !placement.layers.has(id));
  return {
    target: options.target ?? DEFAULTS.target,
    precision: settings.precision,
    report: options.report ?? null,
    ...samples.sources[0].preparation,
    calibration: {
      samples: samples.madeUp ? 0 : samples.fitted.size,
      skipped: skippedIn(samples.sources),
    },
    floatLayers: [
      ...floats.map((node) => ({ name: node.label, operator: node.type, reason: reasonOfLayer(node) })),
      ...nestedLayers(refined.graph),
    ],
    floatRegions: regionsOf(layers.filter(({ inputs }) => inputs[1]?.constant)),
    budget: budgetOf(quantization, settings),
    rewrites: rewritesIn(model),
    seconds: job.seconds(),
    warnings: job.warnings,
  };
}
