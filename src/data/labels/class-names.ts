/** Loads a classifier's class names, and looks classes up by the names that label files and folders use. */

import { describeError, KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { readLines } from '../../common/text.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asJsonObject, readIndexedNames } from '../configs/fields.js';
import { loadModelConfigs, readConfigFile } from '../configs/find.js';
import { unquoteLines } from '../files/table.js';

/** Matches a line with an index and a name, as in "0 person", "0: person" or "0,person". */
const INDEXED_NAME = /^\s*"?(\d{1,6})"?\s*[\s,;:|]\s*["']?(.*?)["']?[\s,;]*$/;

/** Reads a text file with one class on each line, with or without indices. */
function readNamesFromLines(path: string): string[] | undefined {
  // Blank lines, comments and Excel's "sep=" line are dropped. A lone comma or semicolon is a class, as in OCR.
  const lines = unquoteLines(readLines(path)).filter(
    (line) => !/^([\s,;]*|# .*|sep=.)$/.test(line) || /^[,;]$/.test(line),
  );
  const indexed = lines.flatMap((line) => {
    const [, index, name] = INDEXED_NAME.exec(line) ?? [];
    return name ? [[index, name]] : [];
  });
  // The file counts as indexed if all its lines are, apart from a possible header.
  const names =
    indexed.length >= Math.max(2, lines.length - 1) ? readIndexedNames(Object.fromEntries(indexed)) : undefined;
  return names ?? (lines.length ? lines.map((line) => line.trim()) : undefined);
}

/** Reads a list or an index-to-name map, possibly under `names` or `id2label`, or else a name-to-index map. */
function readNamesFromJsonOrYaml(path: string): string[] | undefined {
  const data = readConfigFile(path);
  const { names, id2label } = asJsonObject(data);
  const invertedEntries = Object.entries(asJsonObject(data)).map(([name, index]) => [index, name]);
  return readIndexedNames(names ?? id2label ?? data) ?? readIndexedNames(Object.fromEntries(invertedEntries));
}

/** Reads the file given as `--classes`, and throws if it names no classes. */
function readNamesFromFile(path: string): string[] {
  try {
    const names = /\.(json|ya?ml)$/i.test(path) ? readNamesFromJsonOrYaml(path) : readNamesFromLines(path);
    if (!names) throw new Error('it names no classes');
    return names;
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    throw new KenosisError(
      'invalid-data',
      `Cannot use ${path}: ${describeError(error)}. Give one name a line, in the order of the model's classes.`,
      error,
    );
  }
}

/** Returns the class names in `file` (`--classes`), or else those in the model's metadata or config files, if any. */
export function loadClassNames(
  model: { graph: Graph; path?: string },
  file: string | undefined,
  job: Job,
): string[] | undefined {
  return file
    ? readNamesFromFile(file)
    : loadModelConfigs(model.graph, model.path, job).find(({ classes }) => classes)?.classes;
}

/** Normalizes case, Unicode form and word separators, so that "Gold_Fish" matches "gold fish". */
const normalizeName = (name: string): string =>
  name
    .normalize('NFC')
    .toLowerCase()
    .replace(/[\s_-]+/g, ' ')
    .trim();

/** A WordNet id may lead a class's name, and synonyms may follow it: "n01440764 tench, Tinca tinca". */
const WORDNET_ID = /^n\d{8}\b/;

/** Returns a function that finds a class's index by its full name, or by an unambiguous WordNet id or synonym. */
export function createClassLookup(names: readonly string[]): (name: string) => number | undefined {
  const byFullName = new Map<string, number | undefined>();
  const byAlias = new Map<string, number | undefined>();
  // A key that several classes share is ambiguous, and maps to undefined.
  const register = (map: typeof byFullName, key: string, index: number): void => {
    map.set(key, map.has(key) && map.get(key) !== index ? undefined : index);
  };
  for (const [index, name] of names.map(normalizeName).entries()) {
    register(byFullName, name, index);
    const nameWithoutId = name.replace(WORDNET_ID, '').replace(/^[\s,]+/, '');
    for (const alias of [nameWithoutId, ...nameWithoutId.split(','), ...(WORDNET_ID.exec(name) ?? [])])
      register(byAlias, alias.trim(), index);
  }
  return (name) => {
    const key = normalizeName(name);
    // ImageNet's label file follows each WordNet id with box coordinates, so the id alone is tried last.
    return key ? (byFullName.get(key) ?? byAlias.get(key) ?? byAlias.get(WORDNET_ID.exec(key)?.[0] ?? key)) : undefined;
  };
}
