import { DEFAULTS } from '../../api/choices.js';
import type { QuantizationOptions } from '../../api/options.js';
import type { Dataset, Item } from '../../data/dataset.js';
import { divide, type Judged } from '../../data/divide.js';
import { type Data, openData } from '../../data/open.js';
import { withoutPadding } from '../../data/texts/padding.js';
import type { Graph } from '../../graph/graph.js';
import type { ModelFile } from '../../onnx/read.js';
import type { Feed } from '../../runtime/session.js';
import { blamingModel, unlessRefused, withSession } from '../../runtime/session.js';
import { KenosisError } from '../../support/errors.js';
import { runOnMadeUp } from './made-up.js';
import type { Run } from './run.js';

/** The samples of a run of `quantize` or `ablate`. */
export interface Samples {
  /** Those that calibrate. */
  fitted: Dataset;
  /** The same, and for short texts some longer ones made of them. */
  widened: Dataset;
  /** Those with real tokens in the place of any padding, for a model that takes text and a mask. */
  unpadded?: Dataset;
  judged: Judged;
  /** The first that calibrates. */
  feed: Feed;
  sources: Data[];
  /** The user gave none. */
  madeUp: boolean;
}

async function madeUpSample({ name, graph }: ModelFile, options: QuantizationOptions): Promise<Feed> {
  const run = await blamingModel(name, () => runOnMadeUp(graph, options));
  if (run) return run.feed;
  const remedy = 'Pass --size HxW or --input NAME=VALUE, or give one real sample with --calib';
  throw new KenosisError(
    'invalid-option',
    `${name} does not run on made-up inputs, so the result could not be checked. ${remedy}.`,
  );
}

/** A tokenizer may allow more tokens than its model has positions for, so each longer text is tried first. */
async function withLongerTexts(graph: Graph, fitted: Dataset, { longer }: Data): Promise<Dataset> {
  const items = longer?.(fitted.texts) ?? [];
  if (!items.length) return fitted;
  return withSession(graph, { optimization: 'disabled' }, async (session) => {
    const taken: Item[] = [];
    for (const item of items) {
      const { feed } = await fitted.with([item]).only(item.name).first();
      if (await unlessRefused(session.run(feed))) taken.push(item);
    }
    return fitted.with(taken);
  });
}

export async function openSamples(graph: Graph, options: QuantizationOptions, run: Run): Promise<Samples> {
  const { file, settings, job, scratch } = run;
  const limit = options.samples ?? DEFAULTS.samples;
  const opening = { options, job, modelPath: file.path };
  const madeUp = !options.calib && !options.eval;
  const source = options.calib ?? options.eval ?? [await madeUpSample(file, options)];
  const calib = await openData(source, graph, { ...opening, limit }, scratch);
  const evaluation =
    options.calib && options.eval
      ? await openData(options.eval, graph, { ...opening, limit: DEFAULTS.evalSamples }, scratch)
      : undefined;
  const { fitted, judged } = madeUp
    ? { fitted: calib.all, judged: { data: calib.all, on: 'made-up' as const } }
    : divide(calib, evaluation, limit, settings.budget !== undefined);
  const { feed } = await fitted.first();
  if (evaluation) await judged.data.first();
  const widened = await blamingModel(file.name, () => withLongerTexts(file.graph, fitted, calib));
  const unpad = withoutPadding(graph);
  const sources = evaluation ? [calib, evaluation] : [calib];
  return { fitted, widened, unpadded: unpad && widened.changed(unpad), judged, feed, sources, madeUp };
}
