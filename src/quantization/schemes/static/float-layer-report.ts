import type { FloatRegion, KernelCounts } from '../../../common/api/measures.js';
import { sum } from '../../../common/math.js';
import { auditLayers } from '../../../evaluation/kernels/audit.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import { type FloatReason, getFloatReason, staysFloat } from '../../../ir/graph/precision.js';
import { isLayer, WEIGHTED_OPS } from '../../../ir/operators.js';
import { estimateFloatTime } from '../../allocation/estimates/node-costs.js';
import { findNestedLayers } from '../../prepare/check-model.js';
import type { LayerReport } from '../scheme.js';
import type { CalibratedPart } from './quantize-part.js';

const REASONS: Record<FloatReason, string> = {
  speed: 'integers would be no faster',
  accuracy: 'integers would change the answers',
  accuracyTarget: 'kept in float to meet the budget',
  requested: 'as --precision asks',
  target: 'the target has no integer kernels',
  emptyInput: 'its input was empty on most samples',
  size: 'pairs would not fit --max-size',
  exact: 'its results near zero must stay exact',
  masked: 'it reads or writes masked values',
  anomalies: 'anomalies lie outside any calibrated range',
  durations: 'they predict the durations',
};

function reasonOfLayer(node: Node): string {
  if (node.excluded) return 'excluded';
  if (!node.inputs[1]?.constant) return 'no weights, as in attention';
  const reason = getFloatReason(node);
  return reason ? REASONS[reason] : 'no integer kernel in this form';
}

/** Runs of neighbouring layers that are in float for one reason. */
function regionsOf(layers: readonly Node[]): FloatRegion[] {
  const regions: FloatRegion[] = [];
  for (const [index, node] of layers.entries()) {
    if (!staysFloat(node)) continue;
    const reason = reasonOfLayer(node);
    const open = index && getFloatReason(layers[index - 1]) === getFloatReason(node) ? regions.at(-1) : undefined;
    if (open) Object.assign(open, { last: node.label, layers: open.layers + 1 });
    else regions.push({ first: node.label, last: node.label, layers: 1, reason });
  }
  return regions;
}

export function reportFloatLayers({ refined, placement, simplified, settings }: CalibratedPart): LayerReport {
  const layers = refined.graph.nodes().filter(isLayer);
  const floats = layers.filter(({ id }) => !placement.integerLayers.has(id));
  const kept = layers.filter((node) => getFloatReason(node) === 'accuracyTarget');
  const workOf = (nodes: readonly Node[]): number =>
    sum(nodes.map((node) => estimateFloatTime(node, settings.target.costs)));
  return {
    floatLayers: [
      ...floats.map((node) => ({ name: node.label, operator: node.type, reason: reasonOfLayer(node) })),
      ...findNestedLayers(refined.graph),
      ...simplified.skippedBranchLayers,
    ],
    floatRegions: regionsOf(layers.filter(({ inputs }) => inputs[1]?.constant)),
    keptForAccuracyTarget: { layers: kept.map(({ label }) => label), cost: workOf(kept), totalCost: workOf(layers) },
  };
}

/** Says so if the runtime runs more layers in float than the plan left there. */
export async function warnOfUnfusedLayers(
  model: Graph,
  kernels: KernelCounts,
  { placement, refined, settings, job }: CalibratedPart,
): Promise<void> {
  const planned = refined.graph
    .nodes()
    .filter(
      (node) => node.isStandardDomain && WEIGHTED_OPS.has(node.type) && !placement.integerLayers.has(node.id),
    ).length;
  const floats = kernels.floatConvs + kernels.floatMatMuls + (kernels.operators.ConvTranspose ?? 0);
  // Other runtimes fuse by other rules.
  if (floats <= planned || !settings.target.convNeedsOutputPair) return;
  // Attention may have been split by head since, so only layers that the plan has in integers count.
  const labels = new Set([...placement.integerLayers].map((id) => refined.graph.node(id).label));
  const unfused = (await auditLayers(model)).floatLayers.filter(({ name }) => labels.has(name)).length;
  if (unfused > 0)
    job.warn(
      `ONNX Runtime leaves ${unfused} of the quantized layers in float. \`kenosis inspect\` on the result says why.`,
    );
}
