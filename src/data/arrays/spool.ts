/**
 * Reads samples that a library caller passes as an iterable of tensors. An iterable may be consumable only once, and
 * calibration needs several passes, so the samples are spooled to temporary files. The public type `Inputs` is one such
 * sample: a tensor for each input name.
 */

import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import type { NamedTensors } from '../../backends/runtime/session.js';
import type { Inputs } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { writeScratchFile } from '../../common/files.js';
import type { Value } from '../../ir/graph/node.js';
import { ARRAY_TYPES, type ElementType, type TensorData } from '../../ir/graph/tensor.js';
import type { DatasetItem } from '../dataset.js';
import { describeInput } from '../inputs.js';
import { conformSample } from './arrays.js';

/**
 * The element types that a typed array's class identifies. float16 is left out, as it shares Uint16Array with uint16.
 */
const TYPES_EXCEPT_FP16 = (Object.keys(ARRAY_TYPES) as ElementType[]).filter((type) => type !== 'float16');

/**
 * Returns the tensor that the caller's code gave for an input, in the type of its typed array.
 *
 * @param description What the tensors are, as the subject of a sentence.
 * @throws KenosisError `invalid-data` if there is no such tensor.
 */
export function readCallerTensor(description: string, tensors: Inputs, input: Value): TensorData {
  const tensor = tensors[input.name];
  // onnxruntime-node passes float16 as raw bits in a Uint16Array.
  const types = input.declared?.type === 'float16' ? ['float16' as const, ...TYPES_EXCEPT_FP16] : TYPES_EXCEPT_FP16;
  const type = types.find((candidate) => tensor?.data instanceof ARRAY_TYPES[candidate]);
  if (!type || !Array.isArray(tensor.dims)) {
    const remedy = `Give { "${input.name}": { dims, data } }, with a typed array as data`;
    throw new KenosisError(
      'invalid-data',
      `${description} has no tensor for input ${describeInput(input)}. ${remedy}.`,
    );
  }
  return { type, dims: tensor.dims, data: tensor.data };
}

/** Samples of tensors in temporary files. */
export class SpooledSamples {
  /** The names of the first sample's tensors. */
  tensorNames: string[] = [];
  readonly #paths: string[] = [];

  constructor(private readonly folder: string) {}

  /** Stores a copy of a sample, so the caller may reuse its buffers. Whatever is not a tensor is dropped. */
  add(sample: Inputs): void {
    const entries = Object.entries(sample ?? {})
      .filter(([, tensor]) => Array.isArray(tensor?.dims) && ArrayBuffer.isView(tensor.data))
      .map(([name, { dims, data }]) => [name, { dims, data }] as const);
    if (!this.#paths.length) this.tensorNames = entries.map(([name]) => name);
    const path = join(this.folder, String(this.#paths.length));
    writeScratchFile(path, serialize(Object.fromEntries(entries)));
    this.#paths.push(path);
  }

  /** Returns an item for each sample, after checking it. A sample must provide all `inputs`, and may provide `optionalInputs`. */
  async toItems(inputs: readonly Value[], optionalInputs: readonly Value[]): Promise<DatasetItem[]> {
    const items = this.#paths.map((path, index): DatasetItem => {
      const name = `sample ${index}`;
      const load = async (): Promise<NamedTensors> => {
        const sample: Inputs = deserialize(await readFile(path));
        const presentInputs = [...inputs, ...optionalInputs.filter((input) => sample[input.name])];
        return Object.fromEntries(
          presentInputs.map((input) => [input.name, conformSample(name, readCallerTensor(name, sample, input), input)]),
        );
      };
      return { name, load };
    });
    for (const { load } of items) await load();
    return items;
  }
}
