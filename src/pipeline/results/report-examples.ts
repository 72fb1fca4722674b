/** Collects the examples that an HTML report shows beside the command's result. */

import type { Continuation } from '../../common/api/measures.js';
import type { Dataset } from '../../data/dataset.js';
import { loadClassNames } from '../../data/labels/class-names.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Protocol } from '../../models/protocols/protocol.js';
import { withLoadedModels } from '../../models/protocols/timing.js';
import { getGraphs } from '../../models/read-folder.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { estimateLayerTimeAndErrorShares } from '../../quantization/schemes/static/quantize-part.js';
import { collectReportDetails, type ReportDetails } from '../../report/examples.js';
import type { QuantizedModel } from '../search.js';
import type { ModelEvaluation } from './evaluate.js';

/**
 * Collects the report's example predictions. If the model's first graph is statically quantized, the estimated time and
 * error of that graph's layers are added.
 */
export async function collectExamplesForReport(
  { quantizedParts, graphs }: QuantizedModel,
  { data, metrics }: Pick<ModelEvaluation, 'data' | 'metrics'>,
  { model, protocol, sources, options, job }: RunContext,
): Promise<ReportDetails> {
  // This is the Q/DQ placement and calibration of the model's first graph. Dynamic and group-wise quantization have none.
  const { calibratedPart } = quantizedParts[0];
  return collectReportDetails([getGraphs(model), graphs], {
    protocol,
    data,
    metrics,
    // The opened samples of `--eval`, or else of `--calib`.
    source: sources.evaluation ?? sources.calib,
    classes: loadClassNames(model.main, options.classes, job),
    ...(calibratedPart && (await estimateLayerTimeAndErrorShares(calibratedPart))),
  });
}

/**
 * Generates text with both models from the same prompts. Returns undefined for a model that generates no text.
 *
 * @param protocol Defines how the model's graphs are called. Only a text generator's has `generateContinuations`.
 * @param graphsByModel The graphs of the FP32 model, and then those of the quantized one.
 */
export async function generateContinuations(
  protocol: Protocol,
  graphsByModel: readonly Graph[][],
  data: Dataset,
): Promise<Continuation[] | undefined> {
  if (!protocol.generateContinuations) return undefined;
  return withLoadedModels(graphsByModel, {}, async (models) => protocol.generateContinuations?.(models, data));
}
