/**
 * Reads the ground-truth class of each sample, from a label file or from the names of class folders.
 *
 * The input can be ambiguous, as when several columns hold numbers. So each reader returns every plausible labelling,
 * and the caller chooses the one on which the FP32 model is most accurate. A sample is identified by its file's path,
 * and its "label" is its class index.
 */

import { basename, relative, sep } from 'node:path';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { checkQuotes, type Row, type Table } from '../files/table.js';
import { createClassLookup } from './class-names.js';
import { parseLabelTables } from './label-table.js';
import type { SampleLookup } from './sample-lookup.js';
import { createSampleLookup, listPathSuffixes } from './sample-lookup.js';

/**
 * The class index of each labelled sample, by sample name. The indices may be shifted from the model's indices, as when
 * the model counts a background class and the labels do not.
 */
export type Labels = ReadonlyMap<string, number>;

/** Matches a class index, to which a spreadsheet may have added ".0". */
const CLASS_INDEX = /^\+?(\d+)([.,]0+)?$/;
/** Matches the header of a column of labels, such as "label", "class_id" or "ground_truth_label". */
const LABEL_HEADER =
  /^(true|gt|ground.?truth)?.?(label|class|target|category|y|prediction.?string)s?.?(id|idx|index|name)?$/i;

/** A parsed label file. */
interface LabelTable extends Table {
  /** The index of the column that names the samples. */
  nameColumn: number;
  /** The rows that name one of the samples. */
  matchedRows: Row[];
}

/** Finds the parse of a label file, and the column in it, that names the most samples. */
function findLabelTable(path: string, findSamples: SampleLookup): LabelTable | undefined {
  let best: (LabelTable & { score: number }) | undefined;
  for (const table of parseLabelTables(path)) {
    const { rows } = table;
    const columnCount = rows.reduce((max, { cells }) => Math.max(max, cells.length), 0);
    for (let nameColumn = 0; nameColumn < columnCount; nameColumn++) {
      const matchedRows = rows.filter(
        ({ cells }) => cells.length > 1 && findSamples(cells[nameColumn] ?? '').samples.length,
      );
      // Row numbers can match files such as 12.png, so a column with file extensions wins a tie.
      const extensionBonus = matchedRows[0]?.cells[nameColumn].includes('.') ? 0.5 : 0;
      const score = new Set(matchedRows.map(({ cells }) => cells[nameColumn])).size + extensionBonus;
      if (score > (best?.score ?? 0)) best = { ...table, nameColumn, matchedRows, score };
    }
  }
  return best;
}

/**
 * Reads one column as class indices or class names. If several rows match a sample, the longest path match wins.
 *
 * @throws KenosisError if a cell is not a class, or a sample is given two classes.
 */
function readLabelColumn(
  path: string,
  { matchedRows, nameColumn }: LabelTable,
  column: number,
  findSamples: SampleLookup,
  classNames?: readonly string[],
): Labels {
  const findClass = createClassLookup(classNames ?? []);
  const labelledRows = matchedRows.filter(({ cells }) => cells[column]);
  const isNumeric = labelledRows.every(({ cells }) => CLASS_INDEX.test(cells[column]));
  // Class names can be numbers too, such as ages or digits.
  const holdsNames = !isNumeric || labelledRows.every(({ cells }) => classNames?.includes(cells[column]));
  const labels = new Map<string, { label: number; matchedSegments: number }>();
  for (const { line, cells } of labelledRows) {
    const sampleName = cells[nameColumn];
    const cell = cells[column];
    const label = (holdsNames ? findClass(cell) : undefined) ?? Number(CLASS_INDEX.exec(cell)?.[1]);
    const createRowError = (problem: string): KenosisError =>
      new KenosisError('invalid-data', `${path}: line ${line} gives "${sampleName}" ${problem}.`);
    if (Number.isNaN(label)) {
      const remedy = classNames
        ? "the name of just one of the model's classes. Fix it, or pass --classes FILE"
        : 'a name that the model knows. Give indices, or pass --classes FILE with one name a line';
      throw createRowError(`the class "${cell.slice(0, 80)}", which is neither an index nor ${remedy}`);
    }
    const { samples, matchedSegments } = findSamples(sampleName);
    const matchesWholePath = matchedSegments >= listPathSuffixes(sampleName).length;
    for (const sample of samples) {
      const earlier = labels.get(sample);
      if (earlier?.matchedSegments === matchedSegments && earlier.label !== label && matchesWholePath)
        throw createRowError('a second class. Give each sample one');
      if (!earlier || earlier.matchedSegments <= matchedSegments) labels.set(sample, { label, matchedSegments });
    }
  }
  return new Map([...labels].map(([sample, { label }]) => [sample, label]));
}

/**
 * Returns a labelling for each column of a label file that could hold the classes. If the header marks some columns as
 * labels, only those are read.
 *
 * @throws KenosisError if the file names none of the samples, or no column holds valid classes.
 */
export function readLabelsFromFile(path: string, samples: readonly string[], classNames?: readonly string[]): Labels[] {
  const findSamples = createSampleLookup(samples);
  const table = findLabelTable(path, findSamples);
  if (!table) {
    const problem = `${path} gives a class to none of the samples, such as ${basename(samples[0])}`;
    throw new KenosisError(
      'invalid-data',
      `${problem}. Each line should have a file name and its class, as in "cat.jpg 281".`,
    );
  }
  checkQuotes(path, table);

  const { rows, matchedRows, nameColumn } = table;
  const filledColumns = [...matchedRows[0].cells.keys()].filter(
    (column) => column !== nameColumn && matchedRows.some(({ cells }) => cells[column]),
  );
  const hasLabelHeader = ({ cells }: Row, column: number): boolean => LABEL_HEADER.test(cells[column] ?? '');
  const header = rows.find(
    (row) => row.line < matchedRows[0].line && filledColumns.some((column) => hasLabelHeader(row, column)),
  );
  const columns = filledColumns.filter((column) => !header || hasLabelHeader(header, column));

  const errors: unknown[] = [];
  const validColumns = columns.flatMap((column) => {
    try {
      return [{ column, labels: readLabelColumn(path, table, column, findSamples, classNames) }];
    } catch (error) {
      errors.push(error);
      return [];
    }
  });
  // Without a header, a column of distinct numbers before the file names is probably the row number. If no other column
  // is valid, an invalid column's error is thrown, since the invalid column likely holds the classes.
  const isRowNumbersBesideInvalidColumn = (column: number, labels: Labels): boolean =>
    errors.length > 0 && new Set(labels.values()).size === labels.size && column < nameColumn;
  if (validColumns.some(({ column, labels }) => header || !isRowNumbersBesideInvalidColumn(column, labels)))
    return validColumns.map(({ labels }) => labels);
  throw (
    errors.at(-1) ??
    new KenosisError('invalid-data', `${path} has no column of classes. Give a class after each file name.`)
  );
}

/**
 * Returns each sample's top-level subfolder of `root`, or undefined for a sample that lies directly in it. The default
 * root is the deepest folder that contains all the samples.
 */
export function findClassFolders(samples: readonly string[], root: string | undefined): (string | undefined)[] {
  const paths = samples.map((sample) => relative(root ?? '', sample).split(sep));
  const classDepth = root
    ? 0
    : paths[0].findIndex((segment, depth) => paths.some((segments) => segments[depth] !== segment));
  return paths.map((segments) =>
    classDepth >= 0 && segments.length > classDepth + 1 ? segments[classDepth] : undefined,
  );
}

/**
 * Labels samples by their subfolders, for a model with `classCount` classes. A subfolder's name may be a class name or
 * a class index, or its sorted position may be the index, as in torchvision. Returns one labelling for each of these
 * readings that covers every subfolder.
 */
export function inferLabelsFromFolders(
  samples: readonly string[],
  {
    folder,
    classCount,
    classNames,
    job,
  }: { folder?: string; classCount: number; classNames?: readonly string[]; job: Job },
): Labels[] {
  const folders = findClassFolders(samples, folder);
  const names = [...new Set(folders)].sort();
  if (!names.every((name) => name !== undefined)) return [];
  // `classCount` itself is allowed, since the folders may be numbered from 1.
  const byNumber = (name: string): number | undefined =>
    /^\d+$/.test(name) && Number(name) <= classCount ? Number(name) : undefined;
  // The model may have one more class, for the background.
  const coversAllClasses = names.length === classCount || (names.length === classCount - 1 && names.length > 1);
  const bySortedOrder = (name: string): number | undefined => (coversAllClasses ? names.indexOf(name) : undefined);
  const lookups = [createClassLookup(classNames ?? []), byNumber, bySortedOrder].filter((findClass) =>
    names.every((name) => findClass(name) !== undefined),
  );
  if (!lookups.length && names.length > 1) {
    const problem = `The ${names.length} subfolders, such as "${names[0]}", are not known as any of the model's ${classCount} classes, so there is no accuracy`;
    job.warn(`${problem}. If they are classes, pass --classes FILE or --labels FILE.`);
  }
  return lookups.map(
    (findClass) => new Map(samples.map((sample, index) => [sample, Number(findClass(String(folders[index])))])),
  );
}
