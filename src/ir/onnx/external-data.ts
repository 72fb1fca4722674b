/**
 * Reads ONNX external data: the weights that a model keeps in separate files. A model may refer only to files in its
 * own folder, or, if the model is a symbolic link, to links into its target's folder.
 */

import { realpathSync, statSync } from 'node:fs';
import { dirname, resolve, win32 } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { readRange } from '../../common/files.js';
import { isWithin } from '../../common/paths.js';
import type { TensorProto } from './codec.js';

/** The size of the largest tensor that is read into one buffer. */
const MAX_TENSOR_BYTES = 2 ** 32 - 1;

/** Resolves and validates the external-data references of one model. */
export class ExternalData {
  /** The size in bytes of each data file that has been resolved, by its real path. */
  readonly files = new Map<string, number>();

  /**
   * @param modelPath The path of the .onnx file. A model that was passed as bytes has none, and cannot use external
   * data.
   */
  constructor(private readonly modelPath: string | undefined) {}

  /**
   * Returns a tensor's length in bytes, and a function that reads it on demand.
   * @param expectedBytes The length to assume if the tensor states none. The default is the rest of the file.
   * @throws If the file is missing, outside the model's folder, or too short.
   */
  locate(tensor: TensorProto, name: string, expectedBytes?: number): { length: number; read: () => Uint8Array } {
    const field = (key: string): string | undefined =>
      tensor.externalData?.find((entry) => entry.key === key)?.value ?? undefined;
    const path = this.#resolve(field('location') ?? '');
    const fileBytes = this.files.get(path) ?? 0;
    const offset = Number(field('offset') ?? 0);
    const length = Number(field('length') ?? expectedBytes ?? fileBytes - offset);
    const isValidRange = [offset, length].every((bytes) => Number.isSafeInteger(bytes) && bytes >= 0);
    if (!isValidRange || offset + length > fileBytes) {
      throw this.#createError(`tensor "${name}" lies past the end of ${path}. Copy or download that file again`);
    }
    if (length > MAX_TENSOR_BYTES)
      throw this.#createError(`tensor "${name}" is over the limit of 4 GiB. Split that layer`);
    return { length, read: () => readRange(path, offset, length) };
  }

  /** Returns the real path of a data file, after checking both the stated path and the target of any symbolic link. */
  #resolve(location: string): string {
    if (!this.modelPath)
      throw this.#createError(`its weights are in "${location}". Pass the model's path, not its bytes`);
    const folder = dirname(resolve(this.modelPath));
    const createOutsideError = (): KenosisError =>
      this.#createError(`its data file "${location}" is outside the model's folder. Save the two side by side`);
    if (win32.isAbsolute(location) || !isWithin(resolve(folder, location), folder)) throw createOutsideError();
    let path: string;
    try {
      path = realpathSync(resolve(folder, location));
    } catch (error) {
      throw this.#createError(
        `cannot read its data file "${location}": ${describeError(error)}. Put it beside the model`,
      );
    }
    if (this.files.has(path)) return path;
    // In a Hugging Face cache the model and its data are both links into one folder of blobs, so that folder is allowed
    // too.
    const allowedFolders = [realpathSync(folder), dirname(realpathSync(this.modelPath))];
    if (!allowedFolders.some((allowed) => isWithin(path, allowed))) throw createOutsideError();
    const stats = statSync(path);
    if (!stats.isFile()) throw this.#createError(`its data file "${location}" is not a file. Export the model again`);
    this.files.set(path, stats.size);
    return path;
  }

  #createError(problem: string): KenosisError {
    return new KenosisError('invalid-model', `${this.modelPath ?? 'The model'}: ${problem}.`);
  }
}
