import { expect, test } from 'vitest';
import { loadFailure } from '../../../src/backends/runtime/load.js';

test('a system without a binary is named, with the remedy', () => {
  const cause = new Error('Cannot find module');
  expect(loadFailure(cause, 'darwin', 'x64').message).toMatch(/no binary for Intel Macs.*Linux container/);
  expect(loadFailure(cause, 'freebsd', 'x64').message).toMatch(/does not load on freebsd x64: Cannot find module/);
});
