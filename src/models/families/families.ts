/**
 * Identifies a model's *family*: the kind of model that it is, which decides the samples that it takes and how it is
 * called. A *part* is one graph of a model.
 */

import type { ShapeOptions } from '../../common/api/options.js';
import type { ModelSpec } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { SpooledSamples } from '../../data/arrays/spool.js';
import type { SampleSource } from '../../data/data-source.js';
import { findFiles } from '../../data/files/sources.js';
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

/** All the families, from the most specific to the most general. A model gets the first that matches. */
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

/** A model with its family. */
export interface IdentifiedModel {
  model: Model;
  family: ModelFamily;
  /** The description for the user: the family's name, the evidence for it (`from`), and each graph's role. */
  spec: ModelSpec;
}

/** Whether a family can use these samples. */
async function acceptsSamples({ sampleRequirements }: ModelFamily, source: SampleSource, job: Job): Promise<boolean> {
  if (!sampleRequirements) return true;
  if (source instanceof SpooledSamples) return sampleRequirements.acceptsTensors?.(source.tensorNames) ?? false;
  return sampleRequirements.accepts(await findFiles(source, sampleRequirements.takesText, job));
}

/** Creates the error for a folder whose graphs cannot run on the samples. `family` is the best match for the graphs alone. */
function createUnusableSamplesError(model: Model, family: ModelFamily | undefined): KenosisError {
  const expectedSamples = family?.sampleRequirements?.description;
  const problem = expectedSamples
    ? `can be run together only on ${expectedSamples}`
    : 'are called in no way that Kenosis knows, so no samples fit them';
  const remedy = `With no samples, --precision weights or int4 shrinks them all. One graph by itself, such as ${model.main.name}, takes arrays`;
  return new KenosisError(
    expectedSamples ? 'invalid-data' : 'unsupported-model',
    `The graphs of ${model.name} ${problem}. ${remedy}.`,
  );
}

/**
 * Finds the first family that recognizes a model and can use its samples. The samples matter: a decoder is a text
 * generator when it gets texts, but an ordinary single graph when it gets arrays.
 *
 * @param source The user's samples, or undefined if the model will run on a synthetic sample. The last family that
 * recognizes the model is then accepted even if it does not support a synthetic sample.
 */
export async function identifyModel(
  model: Model,
  source: SampleSource | undefined,
  options: ShapeOptions,
  job: Job,
): Promise<IdentifiedModel> {
  const matches = FAMILIES.flatMap((family) => {
    const evidence = family.recognize(model);
    return evidence ? [{ family, evidence }] : [];
  });
  for (const [index, { family, evidence }] of matches.entries()) {
    const isLastResort = index === matches.length - 1;
    const canRun = source
      ? await acceptsSamples(family, source, job)
      : isLastResort || (family.supportsSyntheticSample?.(model, options) ?? true);
    if (!canRun) continue;
    const parts = family
      .describeParts(model)
      .map(({ role }, partIndex) => ({ path: model.parts[partIndex].path ?? null, role }));
    return { model, family, spec: { family: family.name, from: evidence, parts } };
  }
  throw createUnusableSamplesError(model, matches[0]?.family);
}
