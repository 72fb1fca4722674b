/** Tests the command line's tools for maintainers, which "Debugging" in docs/architecture.md describes. */

import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cli } from '../support/run.js';

test('--debug shows the stack, with the line of src/ that threw', () => {
  const { stderr } = cli(['inspect', 'missing.onnx', '--debug']);
  const [, path, line] = /\n\s+at .*\((.*\.ts):(\d+):\d+\)/.exec(stderr);
  expect(readFileSync(path, 'utf8').split('\n')[line - 1]).toContain('new KenosisError');
  expect(stderr).not.toMatch(/dist[\\/].*\.js:/);
});
