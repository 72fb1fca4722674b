import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { withData } from '../../src/data/open.js';
import { Net } from '../support/build.js';
import { fixture, npy, scratch } from '../support/run.js';

function load(source, shape, prepare = (_net) => {}) {
  const net = new Net({ shape });
  prepare(net);
  return withData(source, net.graph, { options: {}, limit: 5, job: new Job() }, async ({ all }) => {
    const feeds = [];
    for await (const { feed } of all.stream('')) feeds.push(feed);
    return feeds;
  });
}

const file = (name) => fixture('formats', name);
const ALL = [...Array(24).keys()];
const written = (bytes, name = 'sample.npy') =>
  [join(scratch(), name)].map((path) => writeFileSync(path, bytes) ?? path)[0];

test.each([
  'stacked.npy',
  'stacked-batches.npy',
  'float64.npy',
  'float16.npy',
  'big-endian.npy',
  'fortran.npy',
  'keyed.npz',
  'named.npz',
  'compressed.npz',
])('%s is four samples', async (name) => {
  for (const batch of [1, 'n']) {
    const feeds = await load(file(name), [batch, 2, 3]);
    expect(feeds.map(({ x }) => [x.type, x.dims])).toEqual(Array(4).fill(['float32', [1, 2, 3]]));
    expect(feeds.flatMap(({ x }) => [...x.data])).toEqual(ALL);
  }
});

test('a stack fills a fixed batch', async () => {
  const feeds = await load(file('stacked.npy'), [2, 2, 3]);
  expect([feeds.length, feeds[0].x.dims, feeds.flatMap(({ x }) => [...x.data])]).toEqual([2, [2, 2, 3], ALL]);
});

test('a sample may lack its batch axis', async () =>
  expect((await load(file('stacked.npy'), [1, 4, 2, 3]))[0].x.dims).toEqual([1, 4, 2, 3]));

test('an archive fills several inputs, and narrows integers', async () => {
  const feeds = await load(file('keyed.npz'), [1, 2, 3], (net) => net.input('ids', [1, 1], 'int32'));
  expect(feeds.map(({ ids }) => ids.data)).toEqual([0, 1, 2, 3].map((id) => Int32Array.of(id)));
});

test('refusals name the file, what it has and what the model wants', async () => {
  await expect(load(file('stacked.npy'), [1, 3, 2])).rejects.toThrow(
    /stacked.npy holds float32\[4, 2, 3\], and the model wants "x" \(float32\[1, 3, 2\]\)/,
  );
  await expect(load(file('int64.npy'), [1, 2, 3])).rejects.toThrow(/int64.npy holds int64.*wants "x" \(float32/);
  await expect(load(file('compressed.npz'), [1, 2, 3], (net) => net.input('mask', [1]))).rejects.toThrow(
    /has the arrays "x", and nothing for input "mask"/,
  );
  await expect(load(written(npy([1, Number.NaN], [1, 2])), [1, 2])).rejects.toThrow(/sample.npy holds NaN/);
  await expect(load(written(npy([1, 2], [99999999999, 2])), [1, 2])).rejects.toThrow(/sample.npy: it is too short/);
});

test('an archive that claims a huge size is refused unopened', async () => {
  const bytes = readFileSync(file('keyed.npz'));
  for (let offset = bytes.indexOf('PK\x01\x02'); offset >= 0; offset = bytes.indexOf('PK\x01\x02', offset + 4))
    bytes.writeUInt32LE(0xf0000000, offset + 24);
  await expect(load(written(bytes, 'bomb.npz'), [1, 2, 3])).rejects.toThrow(/Cannot read .*bomb.npz/);
});

test('an endless iterable that reuses its buffer is read once, up to the limit', async () => {
  async function* endless() {
    for (const data = new Float32Array(2); ; data[0]++) yield { x: { dims: [1, 2], data } };
  }
  expect((await load(endless(), [1, 2])).map(({ x }) => x.data[0])).toEqual([0, 1, 2, 3, 4]);
  await expect(load([{ y: 1 }], [1, 2])).rejects.toThrow(/sample 0 has no tensor for input "x"/);
});

test('a first axis that may not be the batch is left whole', async () => {
  expect((await load(file('stacked.npy'), [4, 2, 3])).map(({ x }) => [...x.data])).toEqual([ALL]);
  const folder = scratch();
  for (const length of [5, 7])
    writeFileSync(join(folder, `${length}.npy`), npy(Array(length * 2).fill(1), [length, 2]));
  expect((await load(folder, ['time', 2])).map(({ x }) => x.dims[0])).toEqual([5, 7]);
});
