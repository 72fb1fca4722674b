import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { writeFilesAtomically } from '../../src/pipeline/output/write-files.js';
import { scratch } from '../support/run.js';

test('a failure in the last file leaves all the earlier ones as they were', async () => {
  const folder = scratch();
  const [first, second] = ['a', 'b'].map((name) => join(folder, name));
  writeFileSync(first, 'earlier');
  function* failsWithFullDisk() {
    yield Buffer.from('half');
    throw Object.assign(new Error('no space'), { code: 'ENOSPC' });
  }
  const files = [
    { path: first, chunks: [Buffer.from('new')] },
    { path: second, chunks: failsWithFullDisk() },
  ];
  await expect(writeFilesAtomically(files, new Job())).rejects.toThrow(/Cannot write .*b: the disk is full/);
  expect([readdirSync(folder), readFileSync(first, 'utf8')]).toEqual([['a'], 'earlier']);
});
