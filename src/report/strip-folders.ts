/** Removes folder names from messages, since they can reveal private information in a report that the user publishes. */

import { existsSync } from 'node:fs';

/**
 * Matches the first character of each word that may be a path. A word that starts with a double quote is skipped,
 * because messages quote node names, which can look like paths.
 */
const PATH_START = /(?<=^|[\s'(=])[^\s"]/g;
/** Matches a path separator that is followed by a name. */
const SEPARATOR = /[\\/](?=\S)/g;

/** Returns the length of the longest prefix of `text` that is an existing folder other than the root, with its separator. */
function measureFolderPrefix(text: string): number {
  const prefixLengths = [...text.matchAll(SEPARATOR)].map(({ index }) => index + 1);
  return prefixLengths.findLast((length) => length > 1 && existsSync(text.slice(0, length))) ?? 0;
}

/**
 * Removes from each path in a message the leading folders that exist on this machine, which normally leaves the file
 * name. Folder names may contain spaces and brackets, so only the file system can tell how far a path extends.
 */
export function stripFolders(message: string): string {
  let stripped = '';
  let position = 0;
  for (const { index } of message.matchAll(PATH_START)) {
    if (index < position) continue;
    const folderLength = measureFolderPrefix(message.slice(index));
    if (!folderLength) continue;
    stripped += message.slice(position, index);
    position = index + folderLength;
  }
  return stripped + message.slice(position);
}
