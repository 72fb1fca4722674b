import { basename, relative, sep } from 'node:path';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { checkQuotes, type Row, type Table } from '../files/table.js';
import { createClassLookup } from './class-names.js';
import { parseLabelTables } from './label-table.js';

/** Each labelled sample's class, as the labels count them. */
export type Labels = ReadonlyMap<string, number>;

const normalized = (name: string): string =>
  name.normalize('NFC').replaceAll('\\', '/').replaceAll('\u00a0', ' ').toLowerCase();
const withoutExtension = (name: string): string => name.replace(/\.[^./]*$/, '');

/** From the whole path down to the file's name. */
function endingsOf(path: string): string[] {
  const steps = normalized(path).split('/');
  return steps.map((_, from) => steps.slice(from).join('/'));
}

/** A cell names the samples whose paths end most like it, with or without the extension. */
function sampleFinder(samples: readonly string[]): (cell: string) => { found: string[]; steps: number } {
  const byEnding = new Map<string, string[]>();
  for (const sample of samples) {
    for (const key of new Set([...endingsOf(sample), ...endingsOf(withoutExtension(sample))]))
      (byEnding.get(key) ?? byEnding.set(key, []).get(key))?.push(sample);
  }
  return (cell) => {
    const ending = cell ? endingsOf(cell).find((key) => byEnding.has(key)) : undefined;
    return { found: byEnding.get(ending ?? '') ?? [], steps: ending?.split('/').length ?? 0 };
  };
}

/** A spreadsheet may add ".0". */
const INDEX = /^\+?(\d+)([.,]0+)?$/;
const LABEL_HEADER =
  /^(true|gt|ground.?truth)?.?(label|class|target|category|y|prediction.?string)s?.?(id|idx|index|name)?$/i;

interface LabelTable extends Table {
  /** The column that names the samples. */
  names: number;
  /** The rows that name one. */
  matched: Row[];
}

function tableIn(path: string, find: ReturnType<typeof sampleFinder>): LabelTable | undefined {
  let best: (LabelTable & { score: number }) | undefined;
  for (const table of parseLabelTables(path)) {
    const { rows } = table;
    const width = rows.reduce((most, { cells }) => Math.max(most, cells.length), 0);
    for (let names = 0; names < width; names++) {
      const matched = rows.filter(({ cells }) => cells.length > 1 && find(cells[names] ?? '').found.length);
      // Row numbers may pass for files such as 12.png, so a cell with an extension counts for a little more.
      const score =
        new Set(matched.map(({ cells }) => cells[names])).size + Number(matched[0]?.cells[names].includes('.')) / 2;
      if (score > (best?.score ?? 0)) best = { ...table, names, matched, score };
    }
  }
  return best;
}

function readColumn(
  path: string,
  { matched, names }: LabelTable,
  column: number,
  find: ReturnType<typeof sampleFinder>,
  classes?: readonly string[],
): Labels {
  const byName = createClassLookup(classes ?? []);
  const given = matched.filter(({ cells }) => cells[column]);
  const indices = given.every(({ cells }) => INDEX.test(cells[column]));
  // Classes may be named by numbers, as ages or digits are.
  const named = !indices || given.every(({ cells }) => classes?.includes(cells[column]));
  const labels = new Map<string, { label: number; steps: number }>();
  for (const { line, cells } of given) {
    const cell = cells[column];
    const label = (named ? byName(cell) : undefined) ?? Number(INDEX.exec(cell)?.[1]);
    const refusal = (problem: string): KenosisError =>
      new KenosisError('invalid-data', `${path}: line ${line} gives "${cells[names]}" ${problem}.`);
    if (Number.isNaN(label)) {
      const remedy = classes
        ? "the name of just one of the model's classes. Mend it, or pass --classes FILE"
        : 'a name that the model knows. Give indices, or pass --classes FILE with one name a line';
      throw refusal(`the class "${cell.slice(0, 80)}", which is neither an index nor ${remedy}`);
    }
    const { found, steps } = find(cells[names]);
    for (const sample of found) {
      const earlier = labels.get(sample);
      if (earlier?.steps === steps && earlier.label !== label && steps >= endingsOf(cells[names]).length)
        throw refusal('a second class. Give each sample one');
      if (!earlier || earlier.steps <= steps) labels.set(sample, { label, steps });
    }
  }
  return new Map([...labels].map(([sample, { label }]) => [sample, label]));
}

/** The labels in each column that could hold them. Where a header names one, only that. */
export function labelsFromFile(path: string, samples: readonly string[], classes?: readonly string[]): Labels[] {
  const find = sampleFinder(samples);
  const table = tableIn(path, find);
  if (!table) {
    const problem = `${path} gives a class to none of the samples, such as ${basename(samples[0])}`;
    throw new KenosisError(
      'invalid-data',
      `${problem}. Each line should have a file name and its class, as in "cat.jpg 281".`,
    );
  }
  checkQuotes(path, table);
  const { rows, matched, names } = table;
  const used = [...matched[0].cells.keys()].filter(
    (column) => column !== names && matched.some(({ cells }) => cells[column]),
  );
  const header = rows.find(
    ({ line, cells }) => line < matched[0].line && used.some((column) => LABEL_HEADER.test(cells[column] ?? '')),
  );
  const columns = used.filter((column) => !header || LABEL_HEADER.test(header.cells[column] ?? ''));
  const refusals: unknown[] = [];
  const found = columns.flatMap((column) => {
    try {
      return [{ column, labels: readColumn(path, table, column, find, classes) }];
    } catch (error) {
      refusals.push(error);
      return [];
    }
  });
  // With no header to go by, a lone column that counts the rows is not the class.
  const numbersRows = (column: number, labels: Labels): boolean =>
    refusals.length > 0 && new Set(labels.values()).size === labels.size && column < names;
  if (found.some(({ column, labels }) => header || !numbersRows(column, labels)))
    return found.map(({ labels }) => labels);
  throw (
    refusals.at(-1) ??
    new KenosisError('invalid-data', `${path} has no column of classes. Give a class after each file name.`)
  );
}

/** The first folder of each sample below the one that was given, or else below the one that they all share. */
function foldersOf(samples: readonly string[], given: string | undefined): (string | undefined)[] {
  const paths = samples.map((sample) => relative(given ?? '', sample).split(sep));
  const [first] = paths;
  const shared = given ? 0 : first.findIndex((step, depth) => paths.some((steps) => steps[depth] !== step));
  return paths.map((steps) => (shared >= 0 && steps.length > shared + 1 ? steps[shared] : undefined));
}

/**
 * Class subfolders go by the model's class names, or by their own where all are numbers, or else count from 0 in sorted
 * order, as torchvision numbers them. Nothing where they cannot be the model's classes.
 */
export function labelsFromFolders(
  samples: readonly string[],
  { folder, count, classes, job }: { folder?: string; count: number; classes?: readonly string[]; job: Job },
): Labels[] {
  const folders = foldersOf(samples, folder);
  const names = [...new Set(folders)].sort();
  if (!names.every((name) => name !== undefined)) return [];
  const numbered = (name: string): number | undefined =>
    /^\d+$/.test(name) && Number(name) <= count ? Number(name) : undefined;
  // The model may have one more class, for the background.
  const complete = names.length === count || (names.length === count - 1 && names.length > 1);
  const sorted = (name: string): number | undefined => (complete ? names.indexOf(name) : undefined);
  const ways = [createClassLookup(classes ?? []), numbered, sorted].filter((classOf) =>
    names.every((name) => classOf(name) !== undefined),
  );
  if (!ways.length && names.length > 1) {
    const problem = `The ${names.length} subfolders, such as "${names[0]}", are not known as any of the model's ${count} classes, so there is no accuracy`;
    job.warn(`${problem}. If they are classes, pass --classes FILE or --labels FILE.`);
  }
  return ways.map(
    (classOf) => new Map(samples.map((sample, index) => [sample, Number(classOf(String(folders[index])))])),
  );
}
