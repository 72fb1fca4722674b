/** Runs both models again to collect what only an HTML report shows: the worst samples, and the errors of the layers. */

import { withSessions } from '../backends/runtime/session.js';
import type { WorstSample } from '../common/api/measures.js';
import type { Dataset } from '../data/dataset.js';
import { coversAllInputs } from '../data/inputs.js';
import type { OpenedData } from '../data/open.js';
import { type InferenceProcedure, toLoadedParts } from '../evaluation/fidelity/baseline.js';
import { splitIntoExamples } from '../evaluation/fidelity/example-outputs.js';
import type { MetricAccumulator } from '../evaluation/fidelity/metric-accumulator.js';
import { findWorstSamples } from '../evaluation/fidelity/worst-samples.js';
import { createNoiseSuppressor } from '../evaluation/output-schema/suppress-noise.js';
import { createHeadEvaluator } from '../evaluation/tasks/tasks.js';
import type { Graph } from '../ir/graph/graph.js';
import type { LayerEstimate } from '../quantization/allocation/selection/explain.js';
import type { ParetoPoint } from '../quantization/build/layer-report.js';
import { type DrawnInput, type DrawnPrediction, drawInput, drawPrediction, getClassName } from './draw-predictions.js';
import type { LayerAnalysis } from './layer-analysis.js';
import { analyzeLayers } from './layer-analysis.js';

/** A finished comparison of two models, from which a report's details are collected. */
export interface ReportSources {
  /** How the models' graphs are called on a sample. */
  protocol: InferenceProcedure;
  /** The evaluation samples. */
  data: Dataset;
  /** The opened sample files that `data` came from, with their image preprocessing and tokenizer. */
  source: OpenedData;
  /** The comparison's results on `data`. */
  metrics: MetricAccumulator;
  /** The model's class names. */
  classes?: readonly string[];
  /** The ground-truth class of each sample that has one, by the sample's name, as an index of the model's classes. */
  trueLabels?: ReadonlyMap<string, number>;
  /** The plans from which the quantized model's was chosen. Known only for a model that Kenosis has just quantized. */
  paretoFront?: ParetoPoint[];
  /** Each layer's predicted error and time. Known only for a model that Kenosis has just quantized. */
  estimates?: LayerEstimate[];
  /** Whether each layer's precision was chosen from `estimates`. If not, they were computed only for the report. */
  estimatesDecidedPrecisions?: boolean;
}

/** One of the samples on which the models differ most, ready for a page. */
export interface ReportExample extends WorstSample {
  /** The preprocessed image, for an image sample. */
  input?: DrawnInput;
  /** The text, for a text sample. */
  text?: string;
  /** The FP32 model's prediction and then the quantized model's. Empty if the task has no visualization. */
  predictions: DrawnPrediction[];
  /** The ground-truth class, if the sample has one. */
  trueLabel?: { classId: number; name: string };
}

/** The data that only a report needs, and that takes extra inference runs to collect. */
export interface ReportDetails extends Pick<ReportSources, 'paretoFront' | 'estimates' | 'estimatesDecidedPrecisions'> {
  /** The measured errors of the layers, if the two models' intermediate tensors could be compared. */
  layerAnalysis?: LayerAnalysis;
  worstSamples: ReportExample[];
}

/** The two models that are compared. Each is a list of graphs, such as an encoder and a decoder. */
type ModelPair = readonly [fp32: readonly Graph[], quantized: readonly Graph[]];

function drawWorstSamples(pair: ModelPair, comparison: ReportSources): Promise<ReportExample[]> {
  const { protocol, data, source, metrics, classes, trueLabels } = comparison;
  const [fp32Graphs] = pair;
  return withSessions(pair.flat(), {}, async (sessions) => {
    const models = pair.map((graphs, index) => toLoadedParts(graphs, sessions.slice(index * graphs.length)));
    const imageSize = source.preparation.preprocessing?.size;
    // A speech synthesizer adds random noise, which would hide the quantization error. So the inputs that scale that
    // noise are set to zero.
    const { suppressNoise } = createNoiseSuppressor(fp32Graphs[0]);
    const examples: ReportExample[] = [];
    for (const worstSample of findWorstSamples(metrics)) {
      const dataset = data.only(worstSample.sample);
      const sample = await dataset.first();
      const context = {
        classNames: classes,
        imageSize,
        inputTokenIds: source.readTokenIds?.(sample.feed),
        decodeTokens: source.decode,
      };
      const predictions: DrawnPrediction[] = [];
      for (const model of models) {
        const callModel = protocol.createCaller(model, dataset);
        // The outputs can cover a batch, of which the first entry is drawn.
        const [outputs] = splitIntoExamples(sample, await callModel({ ...sample, feed: suppressNoise(sample.feed) }));
        // A *head* is a set of outputs that serves one task. The heads' visualizations are merged into one object, in
        // reverse order, so that the earlier head wins where two visualizations set the same property.
        const visualizations = metrics.schema.heads
          .toReversed()
          .flatMap((head) => createHeadEvaluator(head).visualize?.(outputs, imageSize) ?? []);
        if (visualizations.length)
          predictions.push(await drawPrediction(Object.assign({}, ...visualizations), context));
      }
      const input = await drawInput(sample.feed, source);
      const classId = trueLabels?.get(worstSample.sample);
      const trueLabel = classId === undefined ? undefined : { classId, name: getClassName(classId, context) };
      examples.push({ ...worstSample, predictions, text: dataset.texts.at(0), input, trueLabel });
    }
    return examples;
  });
}

/**
 * Collects a report's details. The layers' errors are measured only in a model's first graph, and only if the
 * samples hold all of its inputs, which a text generator's do not.
 */
export async function collectReportDetails(pair: ModelPair, comparison: ReportSources): Promise<ReportDetails> {
  const [fp32Graphs, [quantized]] = pair;
  const { data, metrics, paretoFront, estimates, estimatesDecidedPrecisions } = comparison;
  const { feed } = await data.first();
  // The schema describes the model's outputs, which in a model of several graphs are not the first graph's.
  const schema = fp32Graphs.length === 1 ? metrics.schema : undefined;
  return {
    worstSamples: await drawWorstSamples(pair, comparison),
    layerAnalysis: coversAllInputs(feed, fp32Graphs[0])
      ? await analyzeLayers(fp32Graphs, quantized, data, schema)
      : undefined,
    paretoFront,
    estimates,
    estimatesDecidedPrecisions,
  };
}
