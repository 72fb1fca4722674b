import { createHash } from 'node:crypto';
import { lstatSync, readdirSync, rmSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';

const OWNED = /^\.?kenosis-([0-9a-f]{6})-(\d+)-\w+(\.tmp)?$/;
/** As released versions named theirs. */
const UNOWNED = /^(\.kenosis-[0-9a-f]{12}\.tmp|kenosis-[a-zA-Z0-9]{6})$/;
const DAY_MS = 24 * 60 * 60 * 1000;

const machine = (): string => createHash('sha1').update(hostname()).digest('hex').slice(0, 6);

/** How the name of a temporary file or folder starts. It tells a later run whose it is. */
export const temporaryPrefix = (): string => `kenosis-${machine()}-${process.pid}-`;

export const isTemporary = (name: string): boolean => OWNED.test(name) || UNOWNED.test(name);

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return !(error instanceof Error && 'code' in error && error.code === 'ESRCH');
  }
}

/** Removes what killed runs left in a folder. Where the run cannot be asked after, that must be a day old. */
export function removeLeftovers(folder: string): void {
  try {
    for (const name of readdirSync(folder).filter(isTemporary)) {
      const [, owner, pid] = OWNED.exec(name) ?? [];
      const path = join(folder, name);
      const isLeft = owner === machine() ? !isRunning(Number(pid)) : Date.now() - lstatSync(path).mtimeMs > DAY_MS;
      if (isLeft) rmSync(path, { recursive: true, force: true });
    }
  } catch {
    // They may be another user's, and do no harm to this run.
  }
}
