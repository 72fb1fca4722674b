/** Tests whether a path is inside a folder, and whether two paths refer to the same file. */

import { statSync } from 'node:fs';
import { isAbsolute, relative, sep } from 'node:path';

/** Whether `path` is `folder` or lies inside it. Links are not resolved. */
export function isWithin(path: string, folder: string): boolean {
  const relativePath = relative(folder, path);
  return relativePath !== '..' && !relativePath.startsWith(`..${sep}`) && !isAbsolute(relativePath);
}

/** Returns a key that is equal for all hard and symbolic links to one file, or undefined if there is no such file. */
export function fileIdentity(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path, { bigint: true });
    return `${dev}:${ino}`;
  } catch {
    return undefined;
  }
}

/** Whether both paths exist and refer to the same file or folder, through any links. */
export function isSameFile(path: string, other: string): boolean {
  const identity = fileIdentity(path);
  return identity !== undefined && identity === fileIdentity(other);
}
