import type { Continuation } from '../../common/api/measures.js';
import type { Dataset } from '../../data/dataset.js';
import { loadClassNames } from '../../data/labels/class-names.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Protocol } from '../../models/protocols/protocol.js';
import { withLoadedModels } from '../../models/protocols/timing.js';
import { getGraphs } from '../../models/read-folder.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { estimateLayerShares } from '../../quantization/schemes/static/quantize-part.js';
import { collectReportDetails, type ReportDetails } from '../../report/examples.js';
import type { QuantizedModel } from '../search.js';
import type { ModelEvaluation } from './evaluate.js';

/** What a report shows of a quantized graph beyond the result. */
export async function collectExamplesForReport(
  { quantizedParts: [{ calibratedPart: quantization }], graphs }: QuantizedModel,
  { data, metrics }: Pick<ModelEvaluation, 'data' | 'metrics'>,
  { model, protocol, sources, options, job }: RunContext,
): Promise<ReportDetails> {
  return collectReportDetails([getGraphs(model), graphs], {
    callStyle: protocol,
    data,
    metrics,
    source: sources.evaluation ?? sources.calib,
    classes: loadClassNames(model.main, options.classes, job),
    ...(quantization && (await estimateLayerShares(quantization))),
  });
}

/** What each of two models writes by itself. Nothing, for models that write no text. */
export async function generateContinuations(
  protocol: Protocol,
  pair: readonly Graph[][],
  data: Dataset,
): Promise<Continuation[] | undefined> {
  return (
    protocol.generateContinuations &&
    withLoadedModels(pair, {}, async (models) => protocol.generateContinuations?.(models, data))
  );
}
