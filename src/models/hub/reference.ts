/** Parses `hf:OWNER/NAME[/PATH.onnx][@REVISION]`, which names a model on the Hugging Face Hub. */

import type { ModelSource } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';

const PREFIX = 'hf:';
const REFERENCE = /^hf:(?:\/\/)?(?<repo>\w[\w.-]*(?:\/\w[\w.-]*)?)(?:\/(?<file>[^@]+\.onnx))?\/?(?:@(?<revision>.+))?$/;

/** A repository, or one graph in it. */
export interface HubReference {
  /** The repository's id, as in `Xenova/all-MiniLM-L6-v2`. */
  repo: string;
  /** The path of one .onnx file. Absent for the whole model. */
  file?: string;
  /** A branch, a tag or a commit. */
  revision: string;
}

/**
 * Returns the repository that a model's source names, or undefined if it does not start with `hf:`.
 *
 * @throws KenosisError `invalid-model` if the rest is malformed.
 */
export function parseHubReference(source: ModelSource): HubReference | undefined {
  if (typeof source !== 'string' || !source.startsWith(PREFIX)) return undefined;
  const { repo, file, revision = 'main' } = REFERENCE.exec(source)?.groups ?? {};
  if (repo) return { repo, file, revision };
  throw new KenosisError(
    'invalid-model',
    `${source} names no repository. Write hf:OWNER/NAME, then optionally /PATH.onnx and @REVISION.`,
  );
}
