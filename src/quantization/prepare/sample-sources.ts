import { DEFAULTS } from '../../common/api/choices.js';
import type { DataSource, QuantizationOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Scratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { type Dataset, datasetFromFeeds } from '../../data/dataset.js';
import type { OpenedData } from '../../data/open.js';
import type { IdentifiedModel } from '../../models/families/families.js';

/** The samples that the user gave, opened. */
export interface SampleSources {
  /** Holds one made-up sample, where there was no `--calib`. */
  calib: OpenedData;
  evaluation?: OpenedData;
  isSynthetic: boolean;
  /** The one that says how real samples are prepared, if there are any. */
  userData?: OpenedData;
}

export async function openSampleSources(
  { model, family }: IdentifiedModel,
  options: QuantizationOptions,
  job: Job,
  scratch: Scratch,
): Promise<SampleSources> {
  const open = async (source: DataSource, limit: number): Promise<OpenedData> => {
    const data = await family.openSamples(source, model, { options, job, limit }, scratch);
    await data.all.first();
    return data;
  };
  const calib = options.calib && (await open(options.calib, options.samples ?? DEFAULTS.samples));
  const evaluation = options.eval ? await open(options.eval, DEFAULTS.evalSamples) : undefined;
  if (calib) return { calib, evaluation, isSynthetic: false, userData: calib };

  const madeUp = await family
    .createSyntheticSample(model, { ...options, size: options.size ?? evaluation?.preparation.preprocessing?.size })
    .catch(async (error: unknown) => {
      // It only shows that the model runs, and gives no statistics. So a real sample may stand in.
      if (!evaluation || !(error instanceof KenosisError) || error.code === 'aborted') throw error;
      return (await evaluation.all.first()).feed;
    });
  const preparation = { preprocessing: null, preprocessingFrom: null, tokenizer: null };
  const all = datasetFromFeeds([madeUp], job);
  const data = { all, preparation, sideInputs: options.inputs ?? {}, skipped: new Set<string>() };
  return { calib: data, evaluation, isSynthetic: true, userData: evaluation };
}

/** The samples as the model is called on them. */
export function toModelInputs({ model, family }: IdentifiedModel, data: Dataset, source: OpenedData): Dataset {
  return family.packSamples?.(data, source, model) ?? data;
}

/** The damaged files met so far. */
export function listSkippedFiles({ calib, evaluation }: SampleSources): string[] {
  return [...new Set([...calib.skipped, ...(evaluation?.skipped ?? [])])].sort();
}
