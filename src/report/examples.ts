import { withSessions } from '../backends/runtime/session.js';
import type { WorstSample } from '../common/api/measures.js';
import type { Dataset } from '../data/dataset.js';
import { feedsAllInputs } from '../data/inputs.js';
import type { OpenedData } from '../data/open.js';
import { type CallingConvention, toLoadedParts } from '../evaluation/fidelity/baseline.js';
import { splitIntoExamples } from '../evaluation/fidelity/examples.js';
import { type LayerError, measureLayerErrors } from '../evaluation/fidelity/layer-errors.js';
import type { MetricAccumulator } from '../evaluation/fidelity/metric-accumulator.js';
import { findWorstSamples } from '../evaluation/fidelity/worst-samples.js';
import { createNoiseSuppressor } from '../evaluation/output-schema/suppress-noise.js';
import { createHeadEvaluator } from '../evaluation/tasks/tasks.js';
import type { Graph } from '../ir/graph/graph.js';
import type { LayerEstimate } from '../quantization/allocation/selection/explain.js';
import { type Drawn, drawAnswer, drawInput } from './draw-predictions.js';

export interface ReportSources {
  callStyle: CallingConvention;
  data: Dataset;
  /** Where that data came from. */
  source: OpenedData;
  metrics: MetricAccumulator;
  classes?: readonly string[];
  /** Known only for a model that we are quantizing. */
  shares?: LayerEstimate[];
  /** Whether the choice of precision went by those. */
  chosenByShares?: boolean;
}

export interface ShownSample extends WorstSample {
  /** What the models saw. */
  input?: { url: string; height: number; width: number };
  text?: string;
  /** FP32's and the other's. */
  answers: Drawn[];
}

/** What only a report needs, and takes time to find. */
export interface ReportDetails extends Pick<ReportSources, 'shares' | 'chosenByShares'> {
  layers: LayerError[];
  worst: ShownSample[];
}

type Pair = readonly [fp32: readonly Graph[], other: readonly Graph[]];

function showWorst(
  pair: Pair,
  { callStyle: calling, data, source, metrics: tally, classes }: ReportSources,
): Promise<ShownSample[]> {
  return withSessions(pair.flat(), {}, async (sessions) => {
    const models = pair.map((graphs, at) => toLoadedParts(graphs, sessions.slice(at * graphs.length)));
    const size = source.preparation.preprocessing?.size;
    const { suppressNoise: quiet } = createNoiseSuppressor(pair[0][0]);
    const shown: ShownSample[] = [];
    for (const entry of findWorstSamples(tally)) {
      const own = data.only(entry.sample);
      const sample = await own.first();
      const answers: Drawn[] = [];
      for (const model of models) {
        const [example] = splitIntoExamples(
          sample,
          await calling.createCaller(model, own)({ ...sample, feed: quiet(sample.feed) }),
        );
        // The first answer's parts win over those of any other.
        const parts = tally.use.heads
          .toReversed()
          .flatMap((answer) => createHeadEvaluator(answer).visualize?.(example, size) ?? []);
        const naming = { classes, size, decode: source.decode, ids: source.readTokenIds?.(sample.feed) };
        if (parts.length) answers.push(await drawAnswer(Object.assign({}, ...parts), naming));
      }
      shown.push({ ...entry, answers, text: own.texts.at(0), input: await drawInput(sample.feed, source) });
    }
    return shown;
  });
}

/** Layers are compared in the first part, which reads the samples. */
export async function collectReportDetails(pair: Pair, comparing: ReportSources): Promise<ReportDetails> {
  const [[fp32], [other]] = pair;
  const { feed } = await comparing.data.first();
  return {
    worst: await showWorst(pair, comparing),
    layers: feedsAllInputs(feed, fp32) ? await measureLayerErrors(fp32, other, comparing.data) : [],
    shares: comparing.shares,
    chosenByShares: comparing.chosenByShares,
  };
}
