export { readLines } from '../../support/text.js';

/** A spreadsheet quotes a whole line where it took it for one cell, and adds empty cells. */
export function unquoted(line: string): string {
  return /^\s*"((?:[^"]|"")*)"[\s,;]*$/.exec(line)?.[1].replaceAll('""', '"') ?? line;
}
