/**
 * Reads samples that a library caller passes as an iterable of tensors. An iterable may be consumable only once, and
 * calibration needs several passes, so the samples are spooled to temporary files. The public type `Inputs` is one such
 * sample: a tensor for each input name.
 */

import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import type { Inputs } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { createScratchError } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import type { Value } from '../../ir/graph/node.js';
import { ARRAY_TYPES, type ElementType, type TensorData } from '../../ir/graph/tensor.js';
import type { DatasetItem } from '../dataset.js';
import { describeInput } from '../inputs.js';
import { conformSample } from './arrays.js';

/**
 * The element types that a typed array's class identifies. float16 is left out, as it shares Uint16Array with uint16.
 */
const TYPES_EXCEPT_FP16 = (Object.keys(ARRAY_TYPES) as ElementType[]).filter((type) => type !== 'float16');

/** Returns an input's name and its tensor in `sample`, converted to the input's type and rank. */
function extractInputTensor(sampleName: string, sample: Inputs, input: Value): [string, TensorData] {
  const tensor = sample?.[input.name];
  // onnxruntime-node passes float16 as raw bits in a Uint16Array.
  const types = input.declared?.type === 'float16' ? ['float16' as const, ...TYPES_EXCEPT_FP16] : TYPES_EXCEPT_FP16;
  const type = types.find((candidate) => tensor?.data instanceof ARRAY_TYPES[candidate]);
  if (!type || !Array.isArray(tensor.dims)) {
    const remedy = `Yield { "${input.name}": { dims, data } }, with a typed array as data`;
    throw new KenosisError('invalid-data', `${sampleName} has no tensor for input ${describeInput(input)}. ${remedy}.`);
  }
  return [input.name, conformSample(sampleName, { type, dims: tensor.dims, data: tensor.data }, input)];
}

/** Yields the source's samples, and throws as soon as the job is aborted, even while the source is blocked. */
async function* iterateUntilAborted(
  source: AsyncIterable<Inputs> | Iterable<Inputs>,
  job: Job,
): AsyncGenerator<Inputs> {
  const iterator = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]();
  let isAwaitingSource = false;
  try {
    for (;;) {
      isAwaitingSource = true;
      const next = await job.unlessAborted(iterator.next());
      if (next.done) return;
      const sample = await job.unlessAborted(next.value);
      isAwaitingSource = false;
      yield sample;
    }
  } finally {
    // An iterator that is blocked cannot close until it resumes, so an aborted job does not wait for it.
    const closing = Promise.resolve(iterator.return?.()).catch(() => {});
    if (!isAwaitingSource) await closing;
  }
}

/**
 * Writes the first `maxSamples` samples of an iterable into `folder`, and returns items that load them again. Each sample
 * must provide all `inputs`, and may provide `optionalInputs`.
 */
export async function spoolItems(
  source: AsyncIterable<Inputs> | Iterable<Inputs>,
  inputs: readonly Value[],
  {
    maxSamples,
    optionalInputs,
    folder,
    job,
  }: { maxSamples: number; optionalInputs: readonly Value[]; folder: string; job: Job },
): Promise<DatasetItem[]> {
  const items: DatasetItem[] = [];
  for await (const sample of iterateUntilAborted(source, job)) {
    await job.reportProgress('Reading samples', items.length, maxSamples);
    const name = `sample ${items.length}`;
    const path = join(folder, String(items.length));
    const presentInputs = [...inputs, ...optionalInputs.filter((input) => sample?.[input.name])];
    const feed = Object.fromEntries(presentInputs.map((input) => extractInputTensor(name, sample, input)));
    await writeFile(path, serialize(feed)).catch((error: unknown) => {
      throw createScratchError(error);
    });
    items.push({ name, load: async () => deserialize(await readFile(path)) });
    if (items.length >= maxSamples) break;
  }
  if (!items.length) throw new KenosisError('invalid-data', 'The iterable gave no samples. Yield at least one.');
  return items;
}
