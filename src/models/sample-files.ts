/** Keeps the user's samples out of a written model folder, where they lie inside the source folder. */

import { realpathSync } from 'node:fs';
import { basename, join } from 'node:path';
import { isFolder } from '../common/files.js';
import { fileIdentity, isWithin } from '../common/paths.js';
import { listFilesRecursively } from './read-folder.js';

/** The names of tokenizer and config files. They are text, so they pass for samples when a model's folder is searched. */
const CONFIG_OR_TOKENIZER_FILE =
  /^((\w+_)?config|tokenizer|vocab|merges|(added_)?tokens|special_tokens_map|modules)\.(json|txt)$/i;

/**
 * Finds the user's calibration and evaluation data inside a model's folder, so that it is not published with the model.
 * Files are matched by identity, which sees through links in either direction.
 *
 * @param sources The files, folders and globs that the user named.
 * @param sampleFiles The files that those resolved to, including the entries of path lists.
 * @returns Paths relative to `modelFolder`.
 */
export function findSampleFiles(
  modelFolder: string,
  sources: readonly string[],
  sampleFiles: readonly string[],
): Set<string> {
  const holdsModel = (source: string): boolean => isWithin(realpathSync(modelFolder), realpathSync(source));
  const folders = sources.filter(isFolder);
  // A folder of samples is private as a whole: labels and annotations lie beside the samples.
  const sampleFolderFiles = folders.flatMap((folder) =>
    holdsModel(folder) ? [] : listFilesRecursively(folder).map((path) => join(folder, path)),
  );
  const privateFiles = [...sampleFiles, ...sampleFolderFiles].filter(
    (path) => !CONFIG_OR_TOKENIZER_FILE.test(basename(path)),
  );
  const identities = new Set([...sources, ...privateFiles].flatMap((path) => fileIdentity(path) ?? []));
  const isSample = (path: string): boolean => identities.has(fileIdentity(join(modelFolder, path)) ?? '');
  return new Set(listFilesRecursively(modelFolder).filter(isSample));
}
