import type { Continuation } from '../api/measures.js';
import type { Dataset } from '../data/dataset.js';
import { classNames } from '../data/labels/class-names.js';
import { sharesOf } from '../formats/pairs/quantization.js';
import type { Graph } from '../graph/graph.js';
import { graphsOf } from '../model/read-folder.js';
import type { Run } from '../prepare/run.js';
import type { Protocol } from '../protocols/protocol.js';
import { withModels } from '../protocols/timing.js';
import { type Exhibits, gatherExhibits } from '../report/exhibits.js';
import type { Evaluation } from './evaluate.js';
import type { Chosen } from './search.js';

/** What a report shows of a quantized graph beyond the result. */
export async function exhibitsOf(
  { builds: [{ quantization }], graphs }: Chosen,
  { data, tally }: Pick<Evaluation, 'data' | 'tally'>,
  { model, protocol, sources, options, job }: Run,
): Promise<Exhibits> {
  return gatherExhibits([graphsOf(model), graphs], {
    calling: protocol,
    data,
    tally,
    source: sources.evaluation ?? sources.calib,
    classes: classNames(model.main, options.classes, job),
    ...(quantization && (await sharesOf(quantization))),
  });
}

/** What each of two models writes by itself. Nothing, for models that write no text. */
export async function continuationsOf(
  protocol: Protocol,
  pair: readonly Graph[][],
  data: Dataset,
): Promise<Continuation[] | undefined> {
  return protocol.continuations && withModels(pair, {}, async (models) => protocol.continuations?.(models, data));
}
