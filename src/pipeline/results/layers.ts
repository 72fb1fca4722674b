/** Reports what became of each weighted layer of the user's model. */

import type { FloatLayer, SourceLayer } from '../../common/api/measures.js';
import type { Graph } from '../../ir/graph/graph.js';
import { isLookup } from '../../quantization/plan/weighted-nodes.js';
import type { WrittenLayer } from '../../quantization/plan/written-layers.js';
import { listWrittenLayers } from '../../quantization/plan/written-layers.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { FP32 } from '../../quantization/schemes/fp32.js';
import { findScheme } from '../../quantization/schemes/registry.js';
import type { LayerReport } from '../../quantization/schemes/static/float-layer-report.js';
import { REASON_TEXTS } from '../../quantization/schemes/static/float-layer-report.js';

/** Explains why a layer computes in float, or returns undefined if there is nothing to explain. */
function explainFloat(
  { name, scheme, operator, nodes }: WrittenLayer,
  isExcluded: boolean,
  floatLayers: readonly FloatLayer[],
  { settings, pins }: RunContext,
): string | undefined {
  const writtenScheme = findScheme(scheme);
  const computesInFloat = writtenScheme && !writtenScheme.quantizesActivations && !writtenScheme.quantize;
  // An embedding lookup computes nothing.
  if (!computesInFloat || isLookup({ type: operator })) return undefined;
  if (isExcluded) return 'excluded';
  const targetsFp16 = settings.target.floatType === 'float16';
  if (targetsFp16 && nodes.some(({ weight }) => weight.isFloat16)) return undefined;
  const names = new Set([name, ...nodes.map(({ node }) => node.displayName)]);
  const listed = floatLayers.find((layer) => names.has(layer.name));
  if (listed) return listed.reason;
  if (!targetsFp16) return 'no INT8 kernel in this form';
  return pins.has(name) && writtenScheme === FP32 ? REASON_TEXTS.pinned : 'FP16 is not safe or not supported there';
}

/**
 * Lists the FP32 model's weighted layers, each with the scheme that it has in the written graphs.
 *
 * @param reports The report of each part.
 */
export function summarizeLayers(
  graphs: readonly Graph[],
  reports: readonly LayerReport[],
  run: RunContext,
): SourceLayer[] {
  const layersByName = new Map<string, SourceLayer>();
  for (const [index, { layers }] of run.parts.entries()) {
    for (const [position, written] of listWrittenLayers(layers, graphs[index]).entries()) {
      const { name, operator, scheme } = written;
      const reason = explainFloat(written, layers[position].isExcluded, reports[index].floatLayers, run);
      if (!layersByName.has(name)) layersByName.set(name, { name, operator, scheme, ...(reason && { reason }) });
    }
  }
  return [...layersByName.values()];
}
