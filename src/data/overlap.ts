/** Detects samples that two data sets share, such as a calibration set and an evaluation set. */

import { createHash } from 'node:crypto';
import { bytesOf } from '../ir/graph/tensor.js';
import type { Dataset } from './dataset.js';

/**
 * Hashes each sample's input tensors. File names cannot identify a sample: a copied file has a new name, and different
 * files may share one.
 */
async function hashSamples(data: Dataset): Promise<string[]> {
  const digests: string[] = [];
  for await (const { feed } of data.stream('Reading samples')) {
    const hash = createHash('sha256');
    for (const name of Object.keys(feed).sort()) hash.update(bytesOf(feed[name].data));
    digests.push(hash.digest('hex'));
  }
  return digests;
}

/** Whether two data sets contain a sample with identical tensors. */
export async function haveIdenticalSample(first: Dataset, second: Dataset): Promise<boolean> {
  const firstDigests = new Set(await hashSamples(first));
  return (await hashSamples(second)).some((digest) => firstDigests.has(digest));
}
