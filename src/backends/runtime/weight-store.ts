import { AsyncLocalStorage } from 'node:async_hooks';
import { rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { readRange, type Scratch, writeScratchFile } from '../../common/files.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { encodeWithWeightFiles } from '../../ir/onnx/write.js';

/** A smaller tensor is copied sooner than its file is opened. */
const LEAST_BYTES = 2 ** 16;

/**
 * Large tensors as files, which the runtime maps. Each is computed and written once, however many sessions load it.
 * A file goes when its tensor does.
 */
export class WeightStore {
  readonly #files = new WeakMap<Tensor, string>();
  readonly #sweeper = new FinalizationRegistry<string>((path) => rmSync(path, { force: true }));
  #folder?: Promise<string>;
  #count = 0;

  /** `lasting` says that it outlives every use of its tensors, so that they may read themselves back from it. */
  constructor(
    private readonly scratch: Scratch,
    private readonly lasting: boolean,
  ) {}

  #write(folder: string, extension: string, bytes: Uint8Array): string {
    const path = join(folder, `${++this.#count}.${extension}`);
    writeScratchFile(path, bytes);
    return path;
  }

  #fileOf(folder: string, tensor: Tensor): string | undefined {
    if (!tensor.type || tensor.byteLength < LEAST_BYTES) return undefined;
    if (!this.#files.has(tensor)) {
      const path = this.#write(folder, 'data', tensor.bytes());
      this.#files.set(tensor, basename(path));
      this.#sweeper.register(tensor, path);
      if (this.lasting && tensor.computed) tensor.bytes = () => readRange(path, 0, tensor.byteLength);
    }
    return this.#files.get(tensor);
  }

  /** Writes a model beside its weights, and gives its path. */
  async writeModel(graph: Graph): Promise<string> {
    this.#folder ??= this.scratch.folder();
    const folder = await this.#folder;
    const model = encodeWithWeightFiles(graph, (tensor) => this.#fileOf(folder, tensor));
    return this.#write(folder, 'onnx', model);
  }
}

const current = new AsyncLocalStorage<WeightStore>();

/** Every session that the work opens shares one store. */
export function withWeightStore<T>(scratch: Scratch, work: () => Promise<T>): Promise<T> {
  return current.run(new WeightStore(scratch, true), work);
}

export function getOrCreateWeightStore(scratch: Scratch): WeightStore {
  return current.getStore() ?? new WeightStore(scratch, false);
}
