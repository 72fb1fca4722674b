import { DEFAULTS } from '../api/choices.js';
import type { FloatLayer } from '../api/measures.js';
import type { QuantizationOptions } from '../api/options.js';
import type { RunSummary } from '../api/results.js';
import type { Graph } from '../graph/graph.js';
import type { Placement } from '../plan/plan.js';
import type { Sensitivity } from '../precision/budget.js';
import { sum } from '../support/math.js';
import { WEIGHTED } from '../targets/operators.js';
import { nestedLayers } from './admit.js';
import type { Quantization } from './pipeline.js';
import type { Run } from './run.js';

function floatLayersOf(graph: Graph, placement: Placement, kept: readonly Sensitivity[]): FloatLayer[] {
  const floats = graph
    .nodes()
    .filter(
      (node) =>
        node.standard &&
        (WEIGHTED.has(node.type) || node.type === 'Einsum') &&
        !node.helper &&
        !placement.layers.has(node.id),
    );
  return floats.map((node) => {
    let reason = node.inputs[1]?.constant ? 'it has no integer kernel in this form' : 'it has no constant weights';
    if (kept.some(({ id }) => id === node.id)) reason = 'kept in float to meet the budget';
    return { name: node.label, operator: node.type, reason: node.excluded ? 'excluded' : reason };
  });
}

export function summaryOf(
  { refined, placement, kept, samples }: Quantization,
  options: QuantizationOptions,
  { settings, job }: Run,
): RunSummary {
  const { budget } = settings;
  return {
    target: options.target ?? DEFAULTS.target,
    preprocessing: samples.sources[0].preprocessing,
    calibration: {
      samples: samples.fitted.size,
      skipped: [...new Set(samples.sources.flatMap(({ skipped }) => [...skipped]))].sort(),
    },
    floatLayers: [...floatLayersOf(refined.graph, placement, kept), ...nestedLayers(refined.graph)],
    budget: budget
      ? {
          minSqnr: budget.minSqnr ?? null,
          minAgreement: budget.minAgreement ?? null,
          layersInFloat: kept.map((layer) => layer.name),
          workInFloat: 100 * sum(kept.map(({ share }) => share)),
        }
      : null,
    warnings: job.warnings,
  };
}
