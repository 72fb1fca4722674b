import type { DataSource, ShapeOptions } from '../../common/api/options.js';
import type { ModelSpec } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { findFiles } from '../../data/files/sources.js';
import { dataSourcePaths } from '../../data/open.js';
import type { Model } from '../read-folder.js';
import { ANY_FOLDER } from './any-folder.js';
import { TWO_TOWERS } from './dual-encoder.js';
import type { Family } from './family.js';
import { PICTURE_READER } from './image-to-text.js';
import { PROMPTED_MASKS } from './segment-anything.js';
import { SINGLE_GRAPH } from './single-graph.js';
import { TRANSCRIBER } from './speech-to-text.js';
import { TEXT_GENERATOR } from './text-generator.js';
import { VOICE } from './text-to-speech.js';

/** The first that knows a model, and takes the samples that it comes with, is its family. */
const FAMILIES: readonly Family[] = [
  TEXT_GENERATOR,
  TRANSCRIBER,
  PICTURE_READER,
  TWO_TOWERS,
  PROMPTED_MASKS,
  VOICE,
  SINGLE_GRAPH,
  ANY_FOLDER,
];

/** What a model is. */
export interface Identified {
  model: Model;
  family: Family;
  spec: ModelSpec;
}

async function takes({ samples }: Family, source: DataSource, job: Job): Promise<boolean> {
  if (!samples) return true;
  const paths = dataSourcePaths(source);
  return paths !== undefined && samples.fit(await findFiles(paths, samples.takesText, job));
}

/** The samples count too: a decoder that is given arrays is a single graph, which each of them calls once. */
export async function identify(
  model: Model,
  source: DataSource | undefined,
  options: ShapeOptions,
  job: Job,
): Promise<Identified> {
  const known = FAMILIES.flatMap((family) => {
    const from = family.recognize(model);
    return from ? [{ family, from }] : [];
  });
  for (const [at, { family, from }] of known.entries()) {
    const isLast = at === known.length - 1;
    const suits = source ? await takes(family, source, job) : isLast || (family.canMakeUp?.(model, options) ?? true);
    if (!suits) continue;
    const parts = family.parts(model).map(({ role }, part) => ({ path: model.parts[part].path ?? null, role }));
    return { model, family, spec: { family: family.name, from, parts } };
  }
  const wanted = known[0]?.family.samples?.wanted;
  const problem = wanted
    ? `can be run together only on ${wanted}`
    : 'are called in no way that Kenosis knows, so no samples fit them';
  const remedy = `With no samples, --precision weights or int4 shrinks them all. One graph by itself, such as ${model.main.name}, takes arrays`;
  throw new KenosisError(
    wanted ? 'invalid-data' : 'unsupported-model',
    `The graphs of ${model.name} ${problem}. ${remedy}.`,
  );
}
