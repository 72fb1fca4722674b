import { DEFAULTS } from '../api/choices.js';
import type { QuantizationOptions } from '../api/options.js';
import type { Dataset, Item } from '../data/dataset.js';
import { divide, type Judged } from '../data/divide.js';
import { runOnMadeUp } from '../data/made-up.js';
import { type Data, openData } from '../data/open.js';
import { withoutPadding } from '../data/texts/padding.js';
import type { Graph } from '../graph/graph.js';
import type { ModelFile } from '../onnx/read.js';
import type { Feed, Session } from '../runtime/session.js';
import { blamingModel, unlessRefused, withSession } from '../runtime/session.js';
import { KenosisError } from '../support/errors.js';
import type { Run } from './run.js';

/** The samples of a run of `quantize` or `ablate`. */
export interface Samples {
  /** Those that calibrate. */
  fitted: Dataset;
  /** For short texts, some longer ones made of them. They calibrate too. */
  longer: Item[];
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

/** A tokenizer may allow more tokens than its model has positions for, so the texts are tried from the longest down. */
async function longerTextsFor({ name, graph }: ModelFile, fitted: Dataset, { longer }: Data): Promise<Item[]> {
  const items = longer?.(fitted.texts) ?? [];
  const taken = async (session: Session): Promise<Item[]> => {
    for (const [index, item] of items.entries()) {
      const { feed } = await fitted.with([item]).only(item.name).first();
      if (await unlessRefused(session.run(feed))) return items.slice(index);
    }
    return [];
  };
  return items.length ? blamingModel(name, () => withSession(graph, { optimization: 'disabled' }, taken)) : [];
}

/** Nothing, unless some sample has padding. */
export async function unpaddedOf(graph: Graph, data: Dataset): Promise<Dataset | undefined> {
  const unpad = withoutPadding(graph);
  if (!unpad) return undefined;
  for await (const { feed } of data.stream('Reading samples')) if (unpad(feed) !== feed) return data.changed(unpad);
  return undefined;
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

  const sources = evaluation ? [calib, evaluation] : [calib];
  return { fitted, longer: await longerTextsFor(file, fitted, calib), judged, feed, sources, madeUp };
}

/** The damaged files met so far. */
export function skippedIn(sources: readonly Data[]): string[] {
  return [...new Set(sources.flatMap(({ skipped }) => [...skipped]))].sort();
}
