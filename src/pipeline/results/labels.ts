/** Finds the ground-truth class labels of the samples, with which `validate` measures top-1 accuracy. */

import { statSync } from 'node:fs';
import type { ValidateOptions } from '../../common/api/options.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import { inferLabelsFromFolders, type Labels, readLabelsFromFile } from '../../data/labels/labels.js';
import { dataSourcePaths, type OpenedData } from '../../data/open.js';
import { findClassScoreOutput } from '../../evaluation/fidelity/accuracy.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';

/**
 * Reads the file of `--labels`, and warns about the samples that it lacks.
 *
 * @returns One candidate labelling for each column that could hold the labels. A *labelling* maps sample names to
 * classes.
 */
export function loadLabelFile(data: Dataset, path: string, classNames: string[] | undefined, job: Job): Labels[] {
  const candidates = readLabelsFromFile(path, data.names, classNames);
  const missing = data.names.filter((name) => !candidates[0].has(name));
  if (missing.length)
    job.warn(`${path} has no label for ${missing.length} of ${data.names.length} samples, such as ${missing[0]}.`);
  return candidates;
}

/**
 * Infers labels from the names of the samples' subfolders, as in ImageNet's layout of one folder per class.
 *
 * @param metrics The comparison with FP32, which also records what the outputs hold.
 * @returns The candidate labellings. There are none unless the model is a classifier and the samples are files.
 */
export function inferFolderLabels(
  data: OpenedData,
  options: ValidateOptions,
  metrics: MetricAccumulator,
  classNames: string[] | undefined,
  job: Job,
): Labels[] {
  const paths = dataSourcePaths(options.data);
  const classCount = findClassScoreOutput(metrics)?.classCount;
  if (!paths || !classCount) return [];
  // `heads` are the kinds of prediction in the outputs: `classes` is single-label, and `labels` is multi-label.
  const isClassifier = metrics.schema.heads.some(({ kind }) => kind === 'classes' || kind === 'labels');
  if (!isClassifier) return [];
  const isSingleFolder = paths.length === 1 && statSync(paths[0], { throwIfNoEntry: false })?.isDirectory();
  const folder = isSingleFolder ? paths[0] : undefined;
  return inferLabelsFromFolders(data.all.names, { folder, classCount, classNames, job });
}
