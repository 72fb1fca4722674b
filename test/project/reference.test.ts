/** Fails where a generated file in docs/ is stale. `npm run docs` rewrites them. */

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { formatConfigSchema, listConfigKeys, listPages, regenerate } from '../support/reference.js';
import { ROOT } from '../support/run.js';

test('every config key has a description', () => {
  expect(listConfigKeys().length).toBeGreaterThan(40);
  expect(listConfigKeys().filter(({ description }) => !description)).toEqual([]);
});

test("the config's JSON Schema is current", () =>
  expect(formatConfigSchema()).toMatchFileSnapshot(join(ROOT, 'docs', 'kenosis.schema.json')));

const read = (page) => readFileSync(join(ROOT, page), 'utf8');

test.each(listPages().filter((page) => read(page).includes('<!-- generated')))(
  'the generated parts of %s are current',
  (page) => expect(regenerate(read(page))).toMatchFileSnapshot(join(ROOT, page)),
);

test('each command has an example in its help', () =>
  expect(regenerate(read('docs/reference/cli.md')).match(/Examples?:\n {2}kenosis \w+ /g)).toHaveLength(6));
