import { realpathSync, statSync } from 'node:fs';
import { dirname, isAbsolute, relative, resolve, sep, win32 } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { readRange } from '../../common/files.js';
import type { TensorProto } from './codec.js';

const MAX_TENSOR_BYTES = 2 ** 32 - 1;

function isInside(folder: string, path: string): boolean {
  const steps = relative(folder, path);
  return steps.split(sep)[0] !== '..' && !isAbsolute(steps);
}

/** Finds the weights that a model keeps in other files, and refuses those outside its folder. */
export class ExternalData {
  /** The size of each data file met so far, by its real path. */
  readonly files = new Map<string, number>();

  constructor(private readonly modelPath: string | undefined) {}

  locate(tensor: TensorProto, name: string, expected?: number): { length: number; read: () => Uint8Array } {
    const field = (key: string): string | undefined =>
      tensor.externalData?.find((e) => e.key === key)?.value ?? undefined;
    const path = this.#resolve(field('location') ?? '');
    const size = this.files.get(path) ?? 0;
    const offset = Number(field('offset') ?? 0);
    const length = Number(field('length') ?? expected ?? size - offset);
    if (![offset, length].every((n) => Number.isSafeInteger(n) && n >= 0) || offset + length > size) {
      throw this.#refusal(`tensor "${name}" lies past the end of ${path}. Copy or download that file again`);
    }
    if (length > MAX_TENSOR_BYTES) throw this.#refusal(`tensor "${name}" is over the limit of 4 GiB. Split that layer`);
    return { length, read: () => readRange(path, offset, length) };
  }

  #resolve(location: string): string {
    if (!this.modelPath) throw this.#refusal(`its weights are in "${location}". Pass the model's path, not its bytes`);
    const folder = dirname(resolve(this.modelPath));
    const outside = (): KenosisError =>
      this.#refusal(`its data file "${location}" is outside the model's folder. Save the two side by side`);
    if (win32.isAbsolute(location) || !isInside(folder, resolve(folder, location))) throw outside();
    let path: string;
    try {
      path = realpathSync(resolve(folder, location));
    } catch (error) {
      throw this.#refusal(`cannot read its data file "${location}": ${describeError(error)}. Put it beside the model`);
    }
    if (this.files.has(path)) return path;
    // In a Hugging Face cache the model and its data are both links into one folder of blobs.
    const homes = [realpathSync(folder), dirname(realpathSync(this.modelPath))];
    if (!homes.some((home) => isInside(home, path))) throw outside();
    const stats = statSync(path);
    if (!stats.isFile()) throw this.#refusal(`its data file "${location}" is not a file. Export the model again`);
    this.files.set(path, stats.size);
    return path;
  }

  #refusal(problem: string): KenosisError {
    return new KenosisError('invalid-model', `${this.modelPath ?? 'The model'}: ${problem}.`);
  }
}
