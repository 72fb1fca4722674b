/** Tests that nothing public from version 0.1.0 has been removed or renamed. */

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BIN, fixture, ROOT, scratch } from '../support/run.js';
import { surfaceOf } from '../support/surface.js';

/** The flags and JSON fields of version 0.1.0, one a line. Lines may be added, and never changed or taken away. */
const RELEASED = readFileSync(fixture('released.txt'), 'utf8').trim().split('\n');

test('every released command, flag and JSON field is still there', () => {
  const now = new Set(surfaceOf(BIN, fixture(), scratch()));
  expect(RELEASED.length).toBeGreaterThan(300);
  // That release's --help listed this choice, and its ablate refused it.
  expect(RELEASED.filter((line) => !now.has(line))).toEqual(['ablate --placement naive']);
});

test('every released export is still there, types included', () => {
  const read = (path) => readFileSync(join(ROOT, 'dist', path.replace(/js$/, 'd.ts')), 'utf8');
  const declarations = read('index.js').replace(/export type \* from '(.*)'/g, (_, path) =>
    String(read(path).match(/^export \w+ \w+/gm)),
  );
  const commands = ['Ablate', 'Bench', 'Inspect', 'Quantize', 'Validate'];
  const names = [
    ...commands.flatMap((name) => [name.toLowerCase(), `${name}Options`, `${name}Result`]),
    ...['DataSource', 'ErrorCode', 'Inputs', 'KenosisError', 'ModelSource', 'Progress'],
  ];
  expect(declarations.replace(/'.*'/g, '').match(/\w+/g)).toEqual(expect.arrayContaining(names));
});
