import { existsSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { centerToCorners } from '../../common/boxes.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { readLines } from '../../common/text.js';
import { describeDatasetLabels, isDatasetFile } from '../files/dataset-file.js';
import { walkFolder } from '../files/folder.js';
import type { BoxLabels, LabelledBox } from './box-labels.js';
import { matchToSamples } from './sample-lookup.js';

/**
 * Reads ground-truth boxes from YOLO label files: one text file for each image, with one object on each line. A line is
 * a class index, and then a box (centre x, centre y, width, height), a box with keypoints, or a polygon. Coordinates
 * are fractions of the image's size. An image with no file has no objects.
 */

const BOX_VALUE_COUNT = 4;
/** A coordinate above this is in pixels. Boxes may reach a little beyond the image. */
const MAX_FRACTION = 2;

/** Returns the corners of the box that a line's values after the class describe. */
function toCorners(values: readonly number[], hasKeypoints: boolean): number[] {
  const isPolygon = !hasKeypoints && values.length > BOX_VALUE_COUNT && values.length % 2 === 0;
  if (!isPolygon) return centerToCorners(values);
  const [xs, ys] = [0, 1].map((axis) => values.filter((_, index) => index % 2 === axis));
  return [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)];
}

function readLabelFile(path: string, hasKeypoints: boolean): LabelledBox[] {
  const boxesByLine = new Map<string, LabelledBox>();
  for (const [index, line] of readLines(path).entries()) {
    if (!line.trim()) continue;
    const [categoryId, ...values] = line.trim().split(/\s+/).map(Number);
    const isValid =
      Number.isInteger(categoryId) &&
      categoryId >= 0 &&
      values.length >= BOX_VALUE_COUNT &&
      values.every(Number.isFinite) &&
      values.slice(0, BOX_VALUE_COUNT).every((value) => value <= MAX_FRACTION);
    if (!isValid)
      throw new KenosisError(
        'invalid-data',
        `${path}: line ${index + 1} is not a YOLO label. Give a class index, and then x, y, width and height as fractions of the image, as in "3 0.5 0.5 0.2 0.1".`,
      );
    // A repeated line counts once, as it does for Ultralytics.
    boxesByLine.set(String([categoryId, values]), { categoryId, corners: toCorners(values, hasKeypoints) });
  }
  return [...boxesByLine.values()];
}

/** Returns where Ultralytics looks for an image's labels: under `labels` in place of the last `images` folder. */
const getLabelPath = (imagePath: string): string =>
  resolve(imagePath)
    .replace(/^(.*[\\/])images([\\/])/, '$1labels$2')
    .replace(/(\.[^.\\/]*)?$/, '.txt');

/** Returns the label file of each sample that has one. */
function findLabelFiles(source: string, samples: readonly string[], job: Job): Map<string, string> {
  if (isDatasetFile(source)) {
    const entries = samples.map((sample): [string, string] => [sample, getLabelPath(sample)]);
    return new Map(entries.filter(([, path]) => existsSync(path)));
  }
  const paths = [...walkFolder(source, job)].filter((path) => /\.txt$/i.test(path));
  return matchToSamples(
    paths.map((path) => ({ name: path.slice(0, -'.txt'.length), value: path })),
    samples,
  );
}

/**
 * Reads the boxes of every sample.
 *
 * @param source A folder of label files, or a `data.yaml`, whose labels lie beside its images.
 * @throws KenosisError `invalid-data` if a line is not a label, or no sample has a label file.
 */
export function readYoloLabels(source: string, samples: readonly string[], job: Job): BoxLabels {
  const pathsBySample = findLabelFiles(source, samples, job);
  if (!pathsBySample.size) {
    const expectedPath = getLabelPath(samples[0]);
    const example = isDatasetFile(source) ? expectedPath : basename(expectedPath);
    throw new KenosisError(
      'invalid-data',
      `${source} has labels for none of the samples. YOLO labels are one text file for each image, such as ${example}.`,
    );
  }

  const { names, hasKeypoints = false } = isDatasetFile(source) ? describeDatasetLabels(source) : {};
  const boxesBySample = new Map<string, LabelledBox[]>();
  const categoryIds = new Set<number>();
  for (const sample of samples) {
    const path = pathsBySample.get(sample);
    const boxes = path ? readLabelFile(path, hasKeypoints) : [];
    boxesBySample.set(sample, boxes);
    for (const { categoryId } of boxes) categoryIds.add(categoryId);
  }
  const categories = [...new Set([...categoryIds, ...(names?.keys() ?? [])])].sort((a, b) => a - b);
  return { boxesBySample, categories: categories.map((id) => ({ id, name: names?.[id] })) };
}
