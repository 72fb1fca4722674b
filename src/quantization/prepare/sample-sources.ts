/**
 * Opens the samples of `--calib` and `--eval`, and substitutes one synthetic sample if there is no `--calib`. A model's
 * *family* is its kind, such as a text generator, and decides how files become input tensors. In an opened source,
 * `all` is the dataset of every sample, and `preparation` describes the preprocessing and the tokenizer.
 */

import { DEFAULTS } from '../../common/api/choices.js';
import type { DataSource, QuantizationOptions, QuantizeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Scratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import type { SampleSource } from '../../data/data-source.js';
import { findDatasetFile, resolveDataSource } from '../../data/data-source.js';
import { type Dataset, datasetFromFeeds } from '../../data/dataset.js';
import type { Split } from '../../data/files/dataset-file.js';
import type { OpenedData } from '../../data/open.js';
import type { AccuracyContext } from '../../models/accuracy/accuracy-metric.js';
import { getEvaluationLimit } from '../../models/accuracy/select-metric.js';
import type { IdentifiedModel } from '../../models/families/families.js';

/** The opened sample sources, before they are split into calibration and evaluation sets. */
export interface SampleSources {
  /** The samples of `--calib`, or one synthetic sample if it was not passed. */
  calib: OpenedData;
  /** The samples of `--eval`, if it was passed. */
  evaluation?: OpenedData;
  /** The most of those that are used. */
  evaluationLimit: number;
  /** Whether `calib` holds only the synthetic sample. */
  isSynthetic: boolean;
  /**
   * The source whose preprocessing is shown in the summary and stored in the output model's metadata: `--calib`, or
   * else `--eval`. Absent if neither was passed.
   */
  primaryUserSource?: OpenedData;
}

/** The sources of `--calib` and `--eval`, ready to be opened any number of times. */
export interface ResolvedSources {
  calib?: SampleSource;
  evaluation?: SampleSource;
  evaluationLimit: number;
}

/** Returns the user's evaluation samples. Under `--max-accuracy-drop`, a `data.yaml` of `--calib` also provides them. */
export function getEvaluationSource(options: QuantizeOptions): DataSource | undefined {
  const needsLabels = options.maxAccuracyDrop !== undefined && !options.metric;
  return options.eval ?? (needsLabels ? findDatasetFile(options.calib) : undefined);
}

/** Resolves the sources of `--calib` and `--eval`. Any code that yields samples is run here. */
export async function resolveSampleSources(
  options: QuantizeOptions,
  job: Job,
  scratch: Scratch,
): Promise<ResolvedSources> {
  const resolve = async (
    source: DataSource | undefined,
    split: Split,
    limit: number,
  ): Promise<SampleSource | undefined> =>
    source ? resolveDataSource(source, { split, limit, scratch, job }) : undefined;
  const evaluationSource = getEvaluationSource(options);
  const evaluationLimit = getEvaluationLimit(options, evaluationSource);
  return {
    calib: await resolve(options.calib, 'train', options.samples ?? DEFAULTS.samples),
    evaluation: await resolve(evaluationSource, 'val', evaluationLimit),
    evaluationLimit,
  };
}

/**
 * Opens the sources in the way that the model's family requires. Reads one sample of each, so that bad data fails
 * early.
 */
export async function openSampleSources(
  { model, family }: IdentifiedModel,
  sources: ResolvedSources,
  options: QuantizationOptions,
  job: Job,
  temporaryFolders: Scratch,
): Promise<SampleSources> {
  const open = async (source: SampleSource, maxSamples: number): Promise<OpenedData> => {
    const data = await family.openSamples(source, model, { options, job, limit: maxSamples }, temporaryFolders);
    await data.all.first();
    return data;
  };
  const { evaluationLimit } = sources;
  const calib = sources.calib && (await open(sources.calib, options.samples ?? DEFAULTS.samples));
  const evaluation = sources.evaluation && (await open(sources.evaluation, evaluationLimit));
  if (calib) return { calib, evaluation, evaluationLimit, isSynthetic: false, primaryUserSource: calib };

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
  return { calib: syntheticData, evaluation, evaluationLimit, isSynthetic: true, primaryUserSource: evaluation };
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

/** Returns the samples on which accuracy is measured: those of `--eval`, or of `--calib` if the user asked for accuracy. */
export function findLabelledSamples(
  options: QuantizeOptions,
  { calib, evaluation }: SampleSources,
): AccuracyContext['samples'] {
  const evaluationSource = getEvaluationSource(options);
  if (evaluationSource && evaluation) return { source: evaluationSource, data: evaluation };
  const wantsAccuracy = (options.labels ?? options.metric ?? options.maxAccuracyDrop) !== undefined;
  return options.calib && wantsAccuracy ? { source: options.calib, data: calib } : undefined;
}
