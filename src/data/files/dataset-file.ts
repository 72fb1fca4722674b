import { existsSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { isFolder } from '../../common/files.js';
import type { JsonObject } from '../configs/fields.js';
import { asJsonObject, readIndexedNames } from '../configs/fields.js';
import { readConfigFile } from '../configs/find.js';

/**
 * Reads an Ultralytics `data.yaml`, which names a detection data set's image folders or lists, and its classes.
 * https://docs.ultralytics.com/datasets/detect/ describes the format.
 */

/** The part of a data set that is used: calibration takes `train`, and evaluation takes `val`. */
export type Split = 'train' | 'val';

/** Whether a path is that of a `data.yaml`, by its extension. */
export const isDatasetFile = (path: string): boolean => /\.ya?ml$/i.test(path) && !isFolder(path);

function readDatasetFile(path: string): JsonObject {
  try {
    return asJsonObject(readConfigFile(path));
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    throw new KenosisError('invalid-data', `${path} is not valid YAML: ${describeError(error)}. Correct it.`, error);
  }
}

/** Returns the class names of a `data.yaml`, and whether each of its boxes is followed by keypoints. */
export function describeDatasetLabels(path: string): { names?: string[]; hasKeypoints?: boolean } {
  const { names, kpt_shape: keypointShape } = readDatasetFile(path);
  return { names: readIndexedNames(names), hasKeypoints: keypointShape !== undefined };
}

/**
 * Lists the places where an entry may be, the likeliest first. Ultralytics resolves a relative `path` from its own
 * data sets folder, which is unknown here. Roboflow writes `../valid/images` for a folder beside the file.
 */
function listEntryLocations(entry: string, root: string, filePath: string): string[] {
  if (isAbsolute(entry)) return [entry];
  const folder = dirname(filePath);
  const roots = isAbsolute(root)
    ? [root]
    : [join(folder, root), root || folder, join(folder, '..', root), join(folder, 'datasets', root)];
  const entries = [entry, entry.replace(/^\.\.\//, '')];
  return [...roots, folder].flatMap((base) => entries.map((path) => join(base, path)));
}

/**
 * Returns the image folders or list files of one split. The `val` split stands in for a `train` split that is absent,
 * as on a machine that only validates.
 *
 * @throws KenosisError `invalid-data` if the file has no such images.
 */
export function resolveSplit(path: string, split: Split): string[] {
  const dataset = readDatasetFile(path);
  const toPath = (value: unknown): string => String(value ?? '').replaceAll('\\', '/');
  const locate = (name: Split): string[][] =>
    [dataset[name] ?? []].flat().map((entry) => listEntryLocations(toPath(entry), toPath(dataset.path), path));

  for (const name of new Set<Split>([split, 'val'])) {
    const paths = locate(name).map((locations) => locations.find((location) => existsSync(location)));
    if (paths.length && paths.every((found) => found !== undefined)) return paths;
  }
  const missing = locate('val').find((locations) => !locations.some((location) => existsSync(location)));
  const problem = missing
    ? `its "val" images are not at ${missing[0]}. Correct its "path" or "val"`
    : 'it has no "val" key. Give an Ultralytics data.yaml, or a folder of images';
  throw new KenosisError('invalid-data', `Cannot use ${path}: ${problem}.`);
}
