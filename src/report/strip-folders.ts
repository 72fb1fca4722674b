import { existsSync } from 'node:fs';

/** Where a path can start. Messages put the names of nodes, which may look like paths, in double quotes. */
const PATH_START = /(?<=^|[\s'(=])[^\s"]/g;
/** A separator that a name follows. */
const SEPARATOR = /[\\/](?=\S)/g;

/** The length of the longest start of `text` that is a folder on this machine, with its last separator. The root is none. */
function folderLength(text: string): number {
  const ends = [...text.matchAll(SEPARATOR)].map(({ index }) => index + 1);
  return ends.findLast((end) => end > 1 && existsSync(text.slice(0, end))) ?? 0;
}

/**
 * Shortens each path in a message to its last name, for a file that the user may publish. Only the file system can tell
 * where a path ends, since folders' names may hold spaces and brackets.
 */
export function stripFolders(message: string): string {
  let stripped = '';
  let copied = 0;
  for (const { index } of message.matchAll(PATH_START)) {
    const length = index < copied ? 0 : folderLength(message.slice(index));
    if (!length) continue;
    stripped += message.slice(copied, index);
    copied = index + length;
  }
  return stripped + message.slice(copied);
}
