/** Measures accuracy against labels: top-1 for a classifier, and mAP for a detector. */

import { KenosisError } from '../../common/errors.js';
import { isFolder } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { isDatasetFile } from '../../data/files/dataset-file.js';
import { readCocoLabels } from '../../data/labels/coco.js';
import { findClassFolders, inferLabelsFromFolders, readLabelsFromFile } from '../../data/labels/labels.js';
import { readYoloLabels } from '../../data/labels/yolo.js';
import type { OpenedData } from '../../data/open.js';
import { CUSTOM_METRIC_REMEDY } from '../../evaluation/accuracy/accuracy.js';
import { DetectionAccuracy } from '../../evaluation/accuracy/detection-accuracy.js';
import { computeTop1Accuracy, findClassScoreOutput } from '../../evaluation/accuracy/top1.js';
import type { AccuracyContext, AccuracyMetric } from './accuracy-metric.js';

/** Whether the labels at this path are boxes: a COCO file, a folder of YOLO labels, or a `data.yaml`. */
export const holdsBoxes = (path: string): boolean => /\.json$/i.test(path) || isDatasetFile(path) || isFolder(path);

function warnOfUnlabelledSamples(
  labelled: ReadonlyMap<string, unknown>,
  names: readonly string[],
  path: string,
  job: Job,
): void {
  const missing = names.filter((name) => !labelled.has(name));
  if (missing.length)
    job.warn(`${path} has no label for ${missing.length} of ${names.length} samples, such as ${missing[0]}.`);
}

/** Creates top-1 accuracy against a table of file names and classes. */
export function createTop1Metric(
  path: string,
  data: OpenedData,
  classNames: string[] | undefined,
  job: Job,
): AccuracyMetric {
  const { names } = data.all;
  const labellings = readLabelsFromFile(path, names, classNames);
  warnOfUnlabelledSamples(labellings[0], names, path, job);
  return { measure: async ({ compare }) => computeTop1Accuracy(await compare(), labellings, path, job) };
}

/**
 * Creates top-1 accuracy against the names of the samples' subfolders, as in ImageNet's layout of one folder per class.
 * It measures nothing unless the model is a classifier, and the subfolders fit its classes. Returns undefined for a flat folder.
 */
export function createClassFolderMetric(
  paths: readonly string[],
  data: OpenedData,
  classNames: string[] | undefined,
  job: Job,
): AccuracyMetric | undefined {
  const folder = paths.length === 1 && isFolder(paths[0]) ? paths[0] : undefined;
  if (findClassFolders(data.all.names, folder).includes(undefined)) return undefined;
  return {
    async measure({ compare }) {
      const metrics = await compare();
      const classCount = findClassScoreOutput(metrics)?.classCount;
      // `heads` are the kinds of prediction in the outputs: `classes` is single-label, and `labels` is multi-label.
      const isClassifier = metrics.schema.heads.some(({ kind }) => kind === 'classes' || kind === 'labels');
      if (!classCount || !isClassifier) return undefined;
      const labellings = inferLabelsFromFolders(data.all.names, { folder, classCount, classNames, job });
      return labellings.length ? computeTop1Accuracy(metrics, labellings, String(paths), job) : undefined;
    },
  };
}

/**
 * Creates mAP against boxes. Without `--labels` or a limit, the user has only named a `data.yaml`, so a model or a data
 * set that gives no mAP is a warning.
 *
 * @throws KenosisError `invalid-data` if the labels cannot be used.
 */
export function createMapMetric(
  path: string,
  data: OpenedData,
  classNames: string[] | undefined,
  { options, job }: AccuracyContext,
): AccuracyMetric | undefined {
  const reportNoMap = (error: unknown): undefined => {
    const isRequired = (options.labels ?? options.maxAccuracyDrop) !== undefined;
    if (isRequired || !(error instanceof KenosisError)) throw error;
    job.warn(`There is no mAP. ${error.message}`);
    return undefined;
  };

  let detectionAccuracy: DetectionAccuracy;
  try {
    if (!data.imageRegions)
      throw new KenosisError(
        'invalid-data',
        `${path} is read as boxes, which need image files as samples. For classes, give a table of names.`,
      );
    const { names } = data.all;
    const labels = /\.json$/i.test(path) ? readCocoLabels(path, names) : readYoloLabels(path, names, job);
    warnOfUnlabelledSamples(labels.boxesBySample, names, path, job);
    detectionAccuracy = new DetectionAccuracy(labels, path, data, classNames);
  } catch (error) {
    return reportNoMap(error);
  }
  const undecodable = `mAP needs upright boxes with scores, and Kenosis cannot decode any from this model's outputs. Export it with its box decoding, or ${CUSTOM_METRIC_REMEDY}.`;
  return {
    matchImage: detectionAccuracy.matchImage,
    measure: async ({ compare }) =>
      detectionAccuracy.measure(await compare()) ?? reportNoMap(new KenosisError('unsupported-model', undecodable)),
  };
}
