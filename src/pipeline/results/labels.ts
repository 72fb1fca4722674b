import { statSync } from 'node:fs';
import type { ValidateOptions } from '../../common/api/options.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import { type Labels, labelsFromFile, labelsFromFolders } from '../../data/labels/labels.js';
import { dataSourcePaths, type OpenedData } from '../../data/open.js';
import { findClassScoreOutput } from '../../evaluation/fidelity/accuracy.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';

export function loadLabelFile(data: Dataset, path: string, classes: string[] | undefined, job: Job): Labels[] {
  const candidates = labelsFromFile(path, data.names, classes);
  const missing = data.names.filter((name) => !candidates[0].has(name));
  if (missing.length)
    job.warn(`${path} has no label for ${missing.length} of ${data.names.length} samples, such as ${missing[0]}.`);
  return candidates;
}

export function inferFolderLabels(
  { all }: OpenedData,
  options: ValidateOptions,
  metrics: MetricAccumulator,
  classes: string[] | undefined,
  job: Job,
): Labels[] {
  const paths = dataSourcePaths(options.data);
  const count = findClassScoreOutput(metrics)?.classes;
  if (!paths || !count || !metrics.use.heads.some(({ kind }) => kind === 'classes' || kind === 'labels')) return [];
  const isFolder = paths.length === 1 && statSync(paths[0], { throwIfNoEntry: false })?.isDirectory();
  return labelsFromFolders(all.names, { folder: isFolder ? paths[0] : undefined, count, classes, job });
}
