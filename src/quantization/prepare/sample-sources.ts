/**
 * Opens the samples of `--calib` and `--eval`, and substitutes one synthetic sample if there is no `--calib`. A model's
 * *family* is its kind, such as a text generator, and decides how files become input tensors. In an opened source,
 * `all` is the dataset of every sample, and `preparation` describes the preprocessing and the tokenizer.
 */

import { DEFAULTS } from '../../common/api/choices.js';
import type { DataSource, QuantizationOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Scratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { type Dataset, datasetFromFeeds } from '../../data/dataset.js';
import type { OpenedData } from '../../data/open.js';
import type { IdentifiedModel } from '../../models/families/families.js';

/** The opened sample sources, before they are split into calibration and evaluation sets. */
export interface SampleSources {
  /** The samples of `--calib`, or one synthetic sample if it was not passed. */
  calib: OpenedData;
  /** The samples of `--eval`, if it was passed. */
  evaluation?: OpenedData;
  /** Whether `calib` holds only the synthetic sample. */
  isSynthetic: boolean;
  /**
   * The source whose preprocessing is shown in the summary and stored in the output model's metadata: `--calib`, or
   * else `--eval`. Absent if neither was passed.
   */
  primaryUserSource?: OpenedData;
}

/**
 * Opens the sources in the way that the model's family requires. Reads one sample of each, so that bad data fails
 * early.
 */
export async function openSampleSources(
  { model, family }: IdentifiedModel,
  options: QuantizationOptions,
  job: Job,
  temporaryFolders: Scratch,
): Promise<SampleSources> {
  const open = async (source: DataSource, maxSamples: number): Promise<OpenedData> => {
    const data = await family.openSamples(source, model, { options, job, limit: maxSamples }, temporaryFolders);
    await data.all.first();
    return data;
  };
  const calib = options.calib && (await open(options.calib, options.samples ?? DEFAULTS.samples));
  const evaluation = options.eval ? await open(options.eval, DEFAULTS.evalSamples) : undefined;
  if (calib) return { calib, evaluation, isSynthetic: false, primaryUserSource: calib };

  const syntheticFeed = await family
    .createSyntheticSample(model, { ...options, size: options.size ?? evaluation?.preparation.preprocessing?.size })
    .catch(async (error: unknown) => {
      // This sample only shows that the model runs, and no statistics come from it. So an evaluation sample can replace
      // it.
      if (!evaluation || !(error instanceof KenosisError) || error.code === 'aborted') throw error;
      return (await evaluation.all.first()).feed;
    });
  const syntheticData = {
    all: datasetFromFeeds([syntheticFeed], job),
    preparation: { preprocessing: null, preprocessingFrom: null, tokenizer: null },
    // Side inputs have a fixed value from `--input`, and do not come from the samples.
    sideInputs: options.inputs ?? {},
    skipped: new Set<string>(),
  };
  return { calib: syntheticData, evaluation, isSynthetic: true, primaryUserSource: evaluation };
}

/**
 * Converts samples to the model's inputs. For most families they are unchanged, but some combine several samples into
 * one input.
 */
export function toModelInputs({ model, family }: IdentifiedModel, data: Dataset, source: OpenedData): Dataset {
  return family.packSamples?.(data, source, model) ?? data;
}

/** Lists the sample files that have been skipped so far because they could not be read. */
export function listSkippedFiles({ calib, evaluation }: SampleSources): string[] {
  return [...new Set([...calib.skipped, ...(evaluation?.skipped ?? [])])].sort();
}
