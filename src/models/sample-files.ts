/**
 * Finds the user's samples that lie inside the source model's folder, so that they are not copied to the written
 * folder.
 */

import { realpathSync } from 'node:fs';
import { basename, join } from 'node:path';
import { isFolder } from '../common/files.js';
import { fileIdentity, isWithin } from '../common/paths.js';
import { listFilesRecursively } from './read-folder.js';

/**
 * The names of tokenizer and config files. They can be mistaken for text samples if the samples are searched for in a
 * model's folder, but must still be published.
 */
const CONFIG_OR_TOKENIZER_FILE =
  /^((\w+_)?config|tokenizer|vocab|merges|(added_)?tokens|special_tokens_map|modules)\.(json|txt)$/i;

/**
 * Finds the user's calibration and evaluation data inside a model's folder, so that it is not published with the model.
 * Files are matched by device and inode, so a link and its target count as the same file.
 *
 * @param sources The files, folders and globs that the user named.
 * @param sampleFiles The files that those resolved to, including those named inside a text file that lists paths.
 * @returns Paths relative to `modelFolder`.
 */
export function findSampleFiles(
  modelFolder: string,
  sources: readonly string[],
  sampleFiles: readonly string[],
): Set<string> {
  const holdsModel = (source: string): boolean => isWithin(realpathSync(modelFolder), realpathSync(source));
  const folders = sources.filter(isFolder);
  // Every file in a folder of samples is kept private, since labels and annotations lie beside the samples. The
  // exceptions are a folder that contains the model, and config or tokenizer files.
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
