/**
 * Temporary folders that a later run can safely clean up after a crash.
 *
 * Each folder holds an owner file with the process id, and hashes of the host's name and of the folder's own path. That
 * file is the only proof of ownership: a folder is never deleted for its name, and a copied or renamed one belongs to the user.
 */
import { createHash } from 'node:crypto';
import {
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { hostname } from 'node:os';
import { basename, join } from 'node:path';

const PREFIX = '.kenosis-';
const OWNER_FILE = 'kenosis-owner';
/** The age at which another host's folder counts as abandoned, since that host's processes cannot be queried. */
const ABANDONED_AFTER_MS = 24 * 60 * 60 * 1000;

/** A temporary folder that this process owns. */
export interface TemporaryFolder {
  /** An empty subfolder to work in, beside the owner file. It may be renamed to a final destination. */
  path: string;
  /** Deletes the temporary folder, with the owner file and whatever is still at `path`. */
  remove(): void;
}

/** The process that created a temporary folder. */
interface Owner {
  /** The SHA-256 of the host's name. */
  hostDigest: string;
  pid: number;
  createdMs: number;
}

const sha256 = (text: string): string => createHash('sha256').update(text).digest('hex');

function deleteRecursively(folder: string): void {
  rmSync(folder, { recursive: true, force: true });
}

/** Creates a temporary folder inside `parent`, so that files can be renamed from it into `parent` atomically. */
export function createTemporaryFolder(parent: string): TemporaryFolder {
  const root = mkdtempSync(join(parent, PREFIX));
  const path = join(root, 'files');
  try {
    writeFileSync(join(root, OWNER_FILE), [sha256(realpathSync(root)), sha256(hostname()), process.pid].join(' '));
    mkdirSync(path);
  } catch (error) {
    deleteRecursively(root);
    throw error;
  }
  const remove = (): void => {
    try {
      deleteRecursively(path);
      deleteRecursively(root);
    } catch {
      // Windows refuses to delete a file that is still mapped. The owner file then remains, so a later run removes the folder.
    }
  };
  return { path, remove };
}

/** Reads who created a folder. Returns undefined unless `createTemporaryFolder` made it, at this very path. */
function readOwner(folder: string): Owner | undefined {
  try {
    if (!basename(folder).startsWith(PREFIX) || !lstatSync(folder).isDirectory()) return undefined;
    const ownerFile = join(folder, OWNER_FILE);
    const [pathDigest, hostDigest, pid] = readFileSync(ownerFile, 'utf8').split(' ');
    if (pathDigest !== sha256(realpathSync(folder))) return undefined;
    return { hostDigest, pid: Number(pid), createdMs: lstatSync(ownerFile).mtimeMs };
  } catch {
    return undefined;
  }
}

/** Whether this path is a temporary folder of a Kenosis process, whether or not that is still running. */
export function isTemporaryFolder(path: string): boolean {
  return readOwner(path) !== undefined;
}

/** Whether a process exists on this host. Signal 0 only tests for it, and ESRCH means that there is none. */
function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return !(error instanceof Error && 'code' in error && error.code === 'ESRCH');
  }
}

function isAbandoned({ hostDigest, pid, createdMs }: Owner): boolean {
  return hostDigest === sha256(hostname()) ? !isRunning(pid) : Date.now() - createdMs > ABANDONED_AFTER_MS;
}

/** Deletes the temporary folders that killed runs left directly inside `parent`. */
export function removeAbandonedFolders(parent: string): void {
  try {
    for (const name of readdirSync(parent)) {
      const folder = join(parent, name);
      const owner = readOwner(folder);
      if (owner && isAbandoned(owner)) deleteRecursively(folder);
    }
  } catch {
    // Cleaning up is optional: the parent may not exist yet, or the folder may be another user's.
  }
}
