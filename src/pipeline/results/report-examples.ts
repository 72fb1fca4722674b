/** Collects the examples that an HTML report shows beside the command's result. */

import type { Continuation } from '../../common/api/measures.js';
import type { Dataset } from '../../data/dataset.js';
import { loadClassNames } from '../../data/labels/class-names.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Protocol } from '../../models/protocols/protocol.js';
import { withLoadedModels } from '../../models/protocols/timing.js';
import { getGraphs } from '../../models/read-folder.js';
import { estimateLayerTimeAndErrorShares, listParetoPoints } from '../../quantization/build/layer-report.js';
import { hasGemmForm } from '../../quantization/prepare/prepared-model.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { collectReportDetails, type ReportDetails } from '../../report/examples.js';
import type { QuantizedModel } from '../search/trial.js';
import type { FidelityEvaluation } from './evaluate.js';

/**
 * Collects the report's example predictions. If the model's first graph is statically quantized, the estimated time and
 * error of that graph's layers are added, and so is its Pareto front.
 */
export async function collectExamplesForReport(
  { builds: [firstBuild], allocation, selection, graphs }: QuantizedModel,
  { data, metrics, accuracyMeasurement }: FidelityEvaluation,
  { model, protocol, sources, output, job }: RunContext,
): Promise<ReportDetails> {
  const frontIndex = allocation.fronts.findIndex(({ parts }) => parts.includes(firstBuild.prepared));
  const candidate = selection[frontIndex];
  const hasEstimates = hasGemmForm(firstBuild.prepared.schemes) && firstBuild.region?.calibratedPart !== undefined;
  return collectReportDetails([getGraphs(model), graphs], {
    protocol,
    data,
    metrics,
    // The opened samples of `--eval`, or else of `--calib`.
    source: sources.evaluation ?? sources.calib,
    classes: loadClassNames(model.main, output.classes, job),
    trueLabels: accuracyMeasurement?.trueLabels,
    paretoFront: listParetoPoints(allocation.fronts[frontIndex], candidate),
    ...(hasEstimates && (await estimateLayerTimeAndErrorShares(firstBuild, candidate))),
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
