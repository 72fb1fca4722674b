import { describeError, KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { readLines } from '../../common/text.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asFields, readIndexedNames } from '../configs/fields.js';
import { loadModelConfigs, readConfigFile } from '../configs/find.js';
import { unquoteLines } from '../files/table.js';

/** A name may come after its index, as in "0 person", "0: person" or "0,person". */
const INDEXED = /^\s*"?(\d{1,6})"?\s*[\s,;:|]\s*["']?(.*?)["']?[\s,;]*$/;

function namesInLines(path: string): string[] | undefined {
  const lines = unquoteLines(readLines(path)).filter(
    (line) => !/^([\s,;]*|# .*|sep=.)$/.test(line) || /^[,;]$/.test(line),
  );
  const indexed = lines.flatMap((line) => {
    const [, index, name] = INDEXED.exec(line) ?? [];
    return name ? [[index, name]] : [];
  });
  // One more line is a header.
  const names =
    indexed.length >= Math.max(2, lines.length - 1) ? readIndexedNames(Object.fromEntries(indexed)) : undefined;
  return names ?? (lines.length ? lines.map((line) => line.trim()) : undefined);
}

function namesInData(path: string): string[] | undefined {
  const data = readConfigFile(path);
  const { names, id2label } = asFields(data);
  const indices = Object.entries(asFields(data)).map(([name, index]) => [index, name]);
  return readIndexedNames(names ?? id2label ?? data) ?? readIndexedNames(Object.fromEntries(indices));
}

function namesInFile(path: string): string[] {
  try {
    const names = /\.(json|ya?ml)$/i.test(path) ? namesInData(path) : namesInLines(path);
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

/** From `--classes`, or else from the model's metadata or the files around it. */
export function loadClassNames(
  model: { graph: Graph; path?: string },
  file: string | undefined,
  job: Job,
): string[] | undefined {
  return file
    ? namesInFile(file)
    : loadModelConfigs(model.graph, model.path, job).find(({ classes }) => classes)?.classes;
}

const plain = (name: string): string =>
  name
    .normalize('NFC')
    .toLowerCase()
    .replace(/[\s_-]+/g, ' ')
    .trim();

/** A WordNet id may lead a class's name, and synonyms may follow it: "n01440764 tench, Tinca tinca". */
const WORDNET_ID = /^n\d{8}\b/;

/** Finds a class by its whole name, or by an id or a synonym that no other class has. */
export function createClassLookup(names: readonly string[]): (name: string) => number | undefined {
  const whole = new Map<string, number | undefined>();
  const parts = new Map<string, number | undefined>();
  const note = (map: typeof whole, key: string, index: number): void => {
    map.set(key, map.has(key) && map.get(key) !== index ? undefined : index);
  };
  for (const [index, name] of names.map(plain).entries()) {
    note(whole, name, index);
    const words = name.replace(WORDNET_ID, '').replace(/^[\s,]+/, '');
    for (const part of [words, ...words.split(','), ...(WORDNET_ID.exec(name) ?? [])]) note(parts, part.trim(), index);
  }
  return (name) => {
    const key = plain(name);
    // ImageNet's own table follows each id with a box.
    return key ? (whole.get(key) ?? parts.get(key) ?? parts.get(WORDNET_ID.exec(key)?.[0] ?? key)) : undefined;
  };
}
