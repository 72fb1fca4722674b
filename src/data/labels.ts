import { readFileSync } from 'node:fs';
import { basename, relative, sep } from 'node:path';
import { KenosisError, reasonOf } from '../support/errors.js';

/** The class of the sample at this path, if it has one. */
export type Labels = (sample: string) => number | undefined;

function decodeText(bytes: Buffer): string {
  const start = bytes.subarray(0, 200);
  const zeros = [0, 1].map((parity) => start.filter((byte, i) => byte === 0 && i % 2 === parity).length);
  const marked = start.toString('hex', 0, 2);
  if (marked === 'fffe' || (marked !== 'feff' && zeros[1] > zeros[0])) return new TextDecoder('utf-16le').decode(bytes);
  if (marked === 'feff' || zeros[0]) return new TextDecoder('utf-16be').decode(bytes);
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder('windows-1252').decode(bytes);
  }
}

const normalized = (name: string): string => name.normalize('NFC').replaceAll('\\', '/').replace(/^\.\//, '');
const withoutExtension = (name: string): string => name.replace(/\.[^./]*$/, '');

/** A name, a separator and an index, each perhaps quoted. A spreadsheet may add empty cells, or ".0". */
const LINE = /^[\s,;|]*(?:"((?:[^"]|"")*)"|(.*?[^\s,;|]))[\s,;|]+["']?\s*\+?(\d+)(?:[.,]0+)?\s*["']?(?:[\s,;|]|"")*$/;
const SAMPLE_NAME = /\.(jpe?g|png|webp|tiff?|gif|bmp|np[yz])\b/i;
/** More than an index follows the file name. */
const EXTRA_CELL = new RegExp(`${SAMPLE_NAME.source}[\\s,;|][^.]*$`, 'i');
const BLANK = /^([\s,;|"]*|\s*#.*)$/;
/** A title, a `sep=` line and a header. */
const MAX_HEADING_LINES = 3;
const MAX_LINE = 4096;

function parseLabels(path: string): Map<string, number> {
  const refusal = (problem: string): KenosisError =>
    new KenosisError(
      'invalid-data',
      `${path}: ${problem}. Each line should be a file name and a class index, as in "cat.jpg 281".`,
    );
  let text: string;
  try {
    text = decodeText(readFileSync(path));
  } catch (error) {
    throw refusal(reasonOf(error));
  }
  const labels = new Map<string, number>();
  let headings = 0;
  for (const [index, raw] of text.split(/\r\n|[\r\n]/).entries()) {
    // A spreadsheet quotes the whole line where it took it for one cell.
    const line = /^"([^"]*)"[\s,;]*$/.exec(raw)?.[1] ?? raw;
    if (BLANK.test(line)) continue;
    const match = line.length <= MAX_LINE ? LINE.exec(line) : null;
    if (!match || EXTRA_CELL.test(match[2] ?? '')) {
      const heading = !labels.size && ++headings <= MAX_HEADING_LINES && !SAMPLE_NAME.test(line);
      if (heading) continue;
      throw refusal(`line ${index + 1} is "${line.slice(0, 80)}"`);
    }
    const name = normalized(match[1]?.replaceAll('""', '"').trim() ?? match[2]);
    const label = Number(match[3]);
    if ((labels.get(name) ?? label) !== label) throw refusal(`line ${index + 1} gives "${name}" a second class`);
    labels.set(name, label);
  }
  if (!labels.size) throw refusal('it has no labels');
  return labels;
}

/** A line may name a sample by its path within the folder or by its file name, with or without the extension. */
export function labelsFromFile(path: string, folder: string): Labels {
  const labels = parseLabels(path);
  const byFileName = new Map<string, number | undefined>();
  for (const [name, label] of labels) {
    const key = basename(name).toLowerCase();
    byFileName.set(key, byFileName.has(key) && byFileName.get(key) !== label ? undefined : label);
  }
  return (sample) => {
    const name = normalized((folder && relative(folder, sample)) || basename(sample));
    const fileName = basename(name).toLowerCase();
    return (
      labels.get(name) ??
      labels.get(withoutExtension(name)) ??
      byFileName.get(fileName) ??
      byFileName.get(withoutExtension(fileName))
    );
  };
}

/**
 * Class subfolders count from 0 in sorted order, as torchvision numbers them, or by their own names where all are
 * numbers. Nothing where they cannot be the model's classes.
 */
export function labelsFromFolders(folder: string, samples: readonly string[], classes: number): Labels | undefined {
  const classOf = (sample: string): string | undefined => {
    const steps = relative(folder, sample).split(sep);
    return steps.length > 1 ? steps[0] : undefined;
  };
  const names = [...new Set(samples.map(classOf))].sort();
  if (names.includes(undefined)) return undefined;
  if (names.every((name) => /^\d+$/.test(name ?? '') && Number(name) < classes))
    return (sample) => Number(classOf(sample));
  return names.length === classes ? (sample) => names.indexOf(classOf(sample)) : undefined;
}
