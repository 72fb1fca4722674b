import { DEFAULTS } from '../api/choices.js';
import type { QuantizationOptions } from '../api/options.js';
import type { Dataset } from '../data/dataset.js';
import { divide, type Judged } from '../data/divide.js';
import { type Data, openData } from '../data/open.js';
import type { Graph } from '../graph/graph.js';
import type { Feed } from '../runtime/session.js';
import type { Run } from './run.js';

/** The samples of a run of `quantize` or `ablate`. */
export interface Samples {
  /** Those that calibrate. */
  fitted: Dataset;
  judged: Judged;
  /** The first that calibrates. */
  feed: Feed;
  sources: Data[];
}

export async function openSamples(
  graph: Graph,
  options: QuantizationOptions,
  { settings, job, scratch }: Run,
): Promise<Samples> {
  const limit = options.samples ?? DEFAULTS.samples;
  const calib = await openData(options.calib, graph, { options, limit, job }, scratch);
  const evaluation = options.eval
    ? await openData(options.eval, graph, { options, limit: DEFAULTS.evalSamples, job }, scratch)
    : undefined;
  const { fitted, judged } = divide(calib, evaluation, limit, settings.budget !== undefined);
  const { feed } = await fitted.first();
  if (evaluation) await judged.data.first();
  return { fitted, judged, feed, sources: evaluation ? [calib, evaluation] : [calib] };
}
