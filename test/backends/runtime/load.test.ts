import { expect, test } from 'vitest';
import { createLoadError } from '../../../src/backends/runtime/load.js';

test('a system without a binary is named, with the remedy', () => {
  const cause = new Error('Cannot find module');
  expect(createLoadError(cause, 'darwin', 'x64').message).toMatch(/no binary for Intel Macs.*Linux container/);
  expect(createLoadError(cause, 'freebsd', 'x64').message).toMatch(/does not load on freebsd x64: Cannot find module/);
});
