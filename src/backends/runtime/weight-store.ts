/**
 * Keeps a large model's weights in temporary files, which ONNX Runtime memory-maps as external data.
 *
 * Quantization opens many sessions on variants of one model, and those share most of their weights. With a file for
 * each tensor, a weight is computed and written once, however many sessions load it.
 */

import { AsyncLocalStorage } from 'node:async_hooks';
import { rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { readRange, type Scratch, writeScratchFile } from '../../common/files.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { encodeWithWeightFiles } from '../../ir/onnx/write.js';

/**
 * The size below which a tensor stays inside the model's file, because copying it is faster than opening another file.
 */
const MIN_EXTERNAL_BYTES = 2 ** 16;

function deleteIfUnused(path: string): void {
  try {
    rmSync(path, { force: true });
  } catch {
    // Windows refuses to delete a file that an open session has mapped. It is then deleted with its folder.
  }
}

/** A temporary folder with one file for each large tensor. A file is deleted when its tensor is garbage-collected. */
export class WeightStore {
  readonly #fileNames = new WeakMap<Tensor, string>();
  readonly #fileCleanup = new FinalizationRegistry<string>(deleteIfUnused);
  #folder?: Promise<string>;
  #fileCount = 0;

  /**
   * @param scratch The owner of the temporary folder.
   * @param outlivesTensors Whether the folder lasts as long as the tensors are in use. A lazily computed tensor then
   *   reads its bytes back from its file, and is not computed again.
   */
  constructor(
    private readonly scratch: Scratch,
    private readonly outlivesTensors: boolean,
  ) {}

  /** Writes a new file, and returns its path. */
  #writeFile(folder: string, extension: string, bytes: Uint8Array): string {
    const path = join(folder, `${++this.#fileCount}.${extension}`);
    writeScratchFile(path, bytes);
    return path;
  }

  /**
   * Returns the name of a tensor's file, and writes it on first use. Returns undefined for a tensor that stays inside
   * the model's file.
   */
  #getOrWriteTensorFile(folder: string, tensor: Tensor): string | undefined {
    if (!tensor.type || tensor.byteLength < MIN_EXTERNAL_BYTES) return undefined;
    if (!this.#fileNames.has(tensor)) {
      const path = this.#writeFile(folder, 'data', tensor.bytes());
      this.#fileNames.set(tensor, basename(path));
      this.#fileCleanup.register(tensor, path);
      if (this.outlivesTensors && tensor.isComputedOnDemand) tensor.bytes = () => readRange(path, 0, tensor.byteLength);
    }
    return this.#fileNames.get(tensor);
  }

  /** Writes a graph as an ONNX file that refers to the weights' files, and returns its path. */
  async writeModel(graph: Graph): Promise<string> {
    this.#folder ??= this.scratch.createFolder();
    const folder = await this.#folder;
    const model = encodeWithWeightFiles(graph, (tensor) => this.#getOrWriteTensorFile(folder, tensor));
    return this.#writeFile(folder, 'onnx', model);
  }
}

const activeStore = new AsyncLocalStorage<WeightStore>();

/** Runs `work` so that all the sessions that it opens share one store, in the temporary folder of `scratch`. */
export function withWeightStore<T>(scratch: Scratch, work: () => Promise<T>): Promise<T> {
  return activeStore.run(new WeightStore(scratch, true), work);
}

/** Returns the store of the enclosing `withWeightStore`, or else a new one for a single session. */
export function getOrCreateWeightStore(scratch: Scratch): WeightStore {
  return activeStore.getStore() ?? new WeightStore(scratch, false);
}
