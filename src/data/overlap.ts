import { createHash } from 'node:crypto';
import { bytesOf } from '../ir/graph/tensor.js';
import type { Dataset } from './dataset.js';

/** A digest of each sample's tensors. Copies of a file have other names, and unrelated samples may share one. */
async function digestsOf(data: Dataset): Promise<string[]> {
  const digests: string[] = [];
  for await (const { feed } of data.stream('Reading samples')) {
    const hash = createHash('sha256');
    for (const name of Object.keys(feed).sort()) hash.update(bytesOf(feed[name].data));
    digests.push(hash.digest('hex'));
  }
  return digests;
}

/** Whether two data sets have a sample in common, by content. */
export async function sharesSamples(first: Dataset, second: Dataset): Promise<boolean> {
  const inFirst = new Set(await digestsOf(first));
  return (await digestsOf(second)).some((digest) => inFirst.has(digest));
}
