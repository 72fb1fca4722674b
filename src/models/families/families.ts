import type { DataSource, ShapeOptions } from '../../common/api/options.js';
import type { ModelSpec } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { findFiles } from '../../data/files/sources.js';
import { dataSourcePaths } from '../../data/open.js';
import type { Model } from '../read-folder.js';
import { DUAL_ENCODER } from './dual-encoder.js';
import type { ModelFamily } from './family.js';
import { IMAGE_TO_TEXT } from './image-to-text.js';
import { SEGMENT_ANYTHING } from './segment-anything.js';
import { SEPARATE_GRAPHS } from './separate-graphs.js';
import { SINGLE_GRAPH } from './single-graph.js';
import { SPEECH_TO_TEXT } from './speech-to-text.js';
import { TEXT_GENERATOR } from './text-generator.js';
import { TEXT_TO_SPEECH } from './text-to-speech.js';

/** The first that knows a model, and takes the samples that it comes with, is its family. */
const FAMILIES: readonly ModelFamily[] = [
  TEXT_GENERATOR,
  SPEECH_TO_TEXT,
  IMAGE_TO_TEXT,
  DUAL_ENCODER,
  SEGMENT_ANYTHING,
  TEXT_TO_SPEECH,
  SINGLE_GRAPH,
  SEPARATE_GRAPHS,
];

/** What a model is. */
export interface IdentifiedModel {
  model: Model;
  family: ModelFamily;
  spec: ModelSpec;
}

async function takes({ sampleRequirements: samples }: ModelFamily, source: DataSource, job: Job): Promise<boolean> {
  if (!samples) return true;
  const paths = dataSourcePaths(source);
  return paths !== undefined && samples.accepts(await findFiles(paths, samples.takesText, job));
}

/** The samples count too: a decoder that is given arrays is a single graph, which each of them calls once. */
export async function identifyModel(
  model: Model,
  source: DataSource | undefined,
  options: ShapeOptions,
  job: Job,
): Promise<IdentifiedModel> {
  const known = FAMILIES.flatMap((family) => {
    const from = family.recognize(model);
    return from ? [{ family, from }] : [];
  });
  for (const [at, { family, from }] of known.entries()) {
    const isLast = at === known.length - 1;
    const suits = source
      ? await takes(family, source, job)
      : isLast || (family.supportsSyntheticSample?.(model, options) ?? true);
    if (!suits) continue;
    const parts = family.describeParts(model).map(({ role }, part) => ({ path: model.parts[part].path ?? null, role }));
    return { model, family, spec: { family: family.name, from, parts } };
  }
  const wanted = known[0]?.family.sampleRequirements?.description;
  const problem = wanted
    ? `can be run together only on ${wanted}`
    : 'are called in no way that Kenosis knows, so no samples fit them';
  const remedy = `With no samples, --precision weights or int4 shrinks them all. One graph by itself, such as ${model.main.name}, takes arrays`;
  throw new KenosisError(
    wanted ? 'invalid-data' : 'unsupported-model',
    `The graphs of ${model.name} ${problem}. ${remedy}.`,
  );
}
