/** Tests the structure of src/: import cycles, the direction of imports between folders, and folder sizes. */

import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, posix, sep } from 'node:path/posix';
import { expect, test } from 'vitest';
import { ROOT } from '../support/run.js';

const SOURCE = join(ROOT, 'src');
const files = readdirSync(SOURCE, { recursive: true })
  .map((name) => name.replaceAll(sep, '/'))
  .filter((name) => name.endsWith('.ts'));
const imports = new Map(
  files.map((file) => {
    const paths = [...readFileSync(join(SOURCE, file), 'utf8').matchAll(/(?:from |import\()'(\.[^']*)\.js'/g)];
    return [file, paths.map(([, path]) => posix.join(dirname(file), `${path}.ts`))];
  }),
);

/** Returns the files that are in an import cycle or depend on one, by repeatedly removing those with no imports left. */
function findFilesInCycles(edges) {
  const left = new Map(edges);
  for (let before = Infinity; left.size < before; ) {
    before = left.size;
    for (const [file, targets] of left) if (!targets.some((target) => left.has(target))) left.delete(file);
  }
  return [...left.keys()];
}

test('no files import each other in a cycle, types included', () => {
  expect(findFilesInCycles(Object.entries({ a: ['b'], b: ['a'], c: [] }))).toEqual(['a', 'b']);
  expect([...imports.values()].flat().length).toBeGreaterThan(files.length);
  expect(findFilesInCycles(imports)).toEqual([]);
});

test("a folder imports only from those below it in the architecture page's table", () => {
  const page = readFileSync(join(ROOT, 'docs', 'explanation', 'architecture.md'), 'utf8');
  const rows = [...page.matchAll(/^\| `([\w-]+\/|index\.ts)`/gm)].map(([, name]) => name.replace('/', ''));
  const rowOf = (file) => rows.indexOf(file.split('/')[0]);
  expect(files.filter((file) => rowOf(file) < 0)).toEqual([]);
  const upward = [...imports].flatMap(([file, targets]) =>
    targets.filter((target) => rowOf(target) < rowOf(file)).map((target) => `${file} → ${target}`),
  );
  expect(upward).toEqual([]);
});

test("only its owner touches a node's precision or a tensor's scaling", () => {
  const touches = (file) =>
    /\b(node|value|producer|reader|x)\??\.(precision|scaling)\b/.test(readFileSync(join(SOURCE, file), 'utf8'));
  expect(files.filter(touches)).toEqual(['ir/graph/precision.ts']);
});

test('no folder holds more than 20 files directly', () => {
  const folders = files.map(dirname);
  expect([...new Set(folders)].filter((folder) => folders.filter((other) => other === folder).length > 20)).toEqual([]);
});

test('at most five files sit at the top of src/', () =>
  expect(files.filter((file) => !file.includes('/')).length).toBeLessThanOrEqual(5));
