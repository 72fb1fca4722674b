/** What the machine that runs the tests can do. */

import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import v8 from 'node:v8';
import vm from 'node:vm';

/** Whether tests that need a browser or a GPU driver must run, instead of being skipped. */
export const runsAllTests = Boolean(process.env.KENOSIS_TEST_ALL);

/** Whether there is a `sh`, and a child process can handle signals. */
export const isPosix = process.platform !== 'win32';

/** Whether symbolic links can be made. Windows allows that only to administrators and in developer mode. */
export const hasSymlinks = (() => {
  const folder = mkdtempSync(join(tmpdir(), 'kenosis-test-'));
  try {
    symlinkSync(folder, join(folder, 'link'));
    return true;
  } catch {
    return false;
  } finally {
    rmSync(folder, { recursive: true });
  }
})();

/** Collects garbage, and waits for the finalizers and the freeing of buffers that follow. */
export async function collectGarbage() {
  v8.setFlagsFromString('--expose-gc');
  for (let round = 0; round < 3; round++) {
    vm.runInNewContext('gc')();
    await setTimeout(20);
  }
}
