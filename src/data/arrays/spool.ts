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

const TYPES = (Object.keys(ARRAY_TYPES) as ElementType[]).filter((type) => type !== 'float16');

function tensorFor(name: string, sample: Inputs, input: Value): [string, TensorData] {
  const given = sample?.[input.name];
  // onnxruntime-node holds float16 as its bits.
  const types = input.declared?.type === 'float16' ? ['float16' as const, ...TYPES] : TYPES;
  const type = types.find((candidate) => given?.data instanceof ARRAY_TYPES[candidate]);
  if (!type || !Array.isArray(given.dims)) {
    const remedy = `Yield { "${input.name}": { dims, data } }, with a typed array as data`;
    throw new KenosisError('invalid-data', `${name} has no tensor for input ${describeInput(input)}. ${remedy}.`);
  }
  return [input.name, conformSample(name, { type, dims: given.dims, data: given.data }, input)];
}

async function* abortable(source: AsyncIterable<Inputs> | Iterable<Inputs>, job: Job): AsyncGenerator<Inputs> {
  const iterator = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]();
  let waiting = false;
  try {
    for (;;) {
      waiting = true;
      const next = await job.unlessAborted(iterator.next());
      if (next.done) return;
      const sample = await job.unlessAborted(next.value);
      waiting = false;
      yield sample;
    }
  } finally {
    // One that is stuck cannot close until it wakes, so nobody waits for that.
    const closing = Promise.resolve(iterator.return?.()).catch(() => {});
    if (!waiting) await closing;
  }
}

/** An iterable may run only once and we need several passes, so its first `limit` samples go to disk. */
export async function spoolItems(
  source: AsyncIterable<Inputs> | Iterable<Inputs>,
  inputs: readonly Value[],
  { limit, optional, folder, job }: { limit: number; optional: readonly Value[]; folder: string; job: Job },
): Promise<DatasetItem[]> {
  const items: DatasetItem[] = [];
  for await (const sample of abortable(source, job)) {
    await job.reportProgress('Reading samples', items.length, limit);
    const name = `sample ${items.length}`;
    const path = join(folder, String(items.length));
    const present = [...inputs, ...optional.filter((input) => sample?.[input.name])];
    const feed = Object.fromEntries(present.map((input) => tensorFor(name, sample, input)));
    await writeFile(path, serialize(feed)).catch((error: unknown) => {
      throw createScratchError(error);
    });
    if (items.push({ name, load: async () => deserialize(await readFile(path)) }) >= limit) break;
  }
  if (!items.length) throw new KenosisError('invalid-data', 'The iterable gave no samples. Yield at least one.');
  return items;
}
