import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { createTemporaryFolder, removeAbandonedFolders } from '../../src/common/temporary-folder.js';
import { hasSymlinks } from '../support/platform.js';
import { cli, FASHION, ROOT, scratch } from '../support/run.js';

/** Leaves a temporary folder behind, as a killed run does, and returns its name. */
function abandonFolderIn(parent) {
  const module = pathToFileURL(join(ROOT, 'dist', 'common', 'temporary-folder.js'));
  const script = `import('${module}').then((m) => m.createTemporaryFolder(${JSON.stringify(parent)}))`;
  expect(spawnSync(process.execPath, ['-e', script]).status).toBe(0);
  return readdirSync(parent)[0];
}

test("a dead run's folder is removed, and a live run's is kept", () => {
  const parent = scratch();
  const abandoned = abandonFolderIn(parent);
  const live = createTemporaryFolder(parent);
  removeAbandonedFolders(parent);
  expect([existsSync(join(parent, abandoned)), existsSync(live.path)]).toEqual([false, true]);
});

test.runIf(hasSymlinks)('a copy of a temporary folder, and a link to one, belong to the user', () => {
  const [parent, elsewhere] = [scratch(), scratch()];
  const original = join(elsewhere, abandonFolderIn(elsewhere));
  cpSync(original, join(parent, '.kenosis-rescue'), { recursive: true });
  symlinkSync(original, join(parent, '.kenosis-linked'));
  removeAbandonedFolders(parent);
  expect(readdirSync(parent).sort()).toEqual(['.kenosis-linked', '.kenosis-rescue']);
});

test('old folders that are named like temporary ones survive a run, beside the output and in TMPDIR', () => {
  const parent = scratch();
  const names = ['kenosis-models', '.kenosis-models', 'kenosis-abcdef-2024-final', '.kenosis-0123456789ab.tmp'];
  for (const name of names) {
    mkdirSync(join(parent, name));
    writeFileSync(join(parent, name, 'notes.txt'), 'mine');
    utimesSync(join(parent, name), 0, 0);
  }
  const args = ['quantize', FASHION, '--precision', 'weights', '-o', join(parent, 'out.onnx')];
  expect(cli(args, { env: { ...process.env, TMPDIR: parent } }).status).toBe(0);
  expect(names.filter((name) => !existsSync(join(parent, name, 'notes.txt')))).toEqual([]);
  expect(readdirSync(parent).filter((name) => name.includes('kenosis'))).toHaveLength(names.length);
});
