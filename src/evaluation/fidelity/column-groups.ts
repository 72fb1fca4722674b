import { product } from '../../ir/graph/tensor.js';
import {
  type ColumnStats,
  computeColumnStats,
  guessFeatureAxis,
  isProbability,
  isSingleVector,
} from '../tasks/columns.js';
import type { Example, OutputField } from '../tasks/task.js';
import type { SeriesLayout } from './time-series.js';

/** An output's fields, in runs that are on unlike scales, such as boxes in pixels and their scores. */
export interface ColumnGroups {
  /** From the end. Absent where the output is all one part. */
  axis?: number;
  /** The part of each position along that axis. */
  groupOfColumn: number[];
  /** For each part, whether it holds probabilities. */
  isProbabilityGroup: boolean[];
  series?: SeriesLayout;
}

/** One run's error would hide behind another whose values are all this many times as large. */
const UNLIKE = 8;
/** A run that never passes this holds no signal to judge. */
const SILENT = 0.05;
const MOST_FIELDS = 2048;

const peakOf = ({ low, high }: ColumnStats): number => Math.max(-low, high);

function runsOf(columns: readonly ColumnStats[]): (readonly ColumnStats[])[] {
  const peaks = columns.map((column) => Math.max(1, peakOf(column)));
  for (let at = 1; at < columns.length; at++) {
    const dwarfs = (large: number[], small: number[]): boolean =>
      large.length > 1 && Math.min(...large) > UNLIKE * Math.max(...small);
    if (peaks[at] < UNLIKE * peaks[at - 1] && peaks[at - 1] < UNLIKE * peaks[at]) continue;
    const before = peaks.slice(0, at);
    const after = peaks.slice(at);
    if (dwarfs(before, after) || dwarfs(after, before)) return [columns.slice(0, at), ...runsOf(columns.slice(at))];
  }
  return [columns];
}

/** Features that a Relu has mostly silenced pass for probabilities here and there. A head has just a few runs of each. */
const MOST_RUNS = 4;

function kindsOf(columns: readonly ColumnStats[]): ColumnStats[][] {
  const runs: ColumnStats[][] = [];
  for (const column of columns) {
    const last = runs.at(-1);
    if (last && isProbability(last[0]) === isProbability(column)) last.push(column);
    else runs.push([column]);
  }
  const isHead = runs.length <= MOST_RUNS && runs.every((run) => isProbability(run[0]) || run.length >= 4);
  return isHead ? runs : [[...columns]];
}

export const SINGLE_GROUP: ColumnGroups = { groupOfColumn: [0], isProbabilityGroup: [false] };

/** Each field of a row is a part. The columns that none covers make one more. */
function partsByField(examples: readonly Example[], name: string, fields: readonly OutputField[]): ColumnGroups {
  const { axis } = fields[0];
  const columns = computeColumnStats(examples, name, axis);
  // A class number is exact or wrong, and has no error of its own.
  const measured = fields.filter(({ role }) => role !== 'class');
  const fieldOf = columns.map(({ index, allIntegers }) =>
    Math.max(
      allIntegers ? 0 : -1,
      measured.findIndex((field) => field.columns?.includes(index)),
    ),
  );
  const used = [...new Set(fieldOf)];
  const bounded = used.map((field) => columns.every((column, at) => fieldOf[at] !== field || isProbability(column)));
  return { axis, groupOfColumn: fieldOf.map((field) => used.indexOf(field)), isProbabilityGroup: bounded };
}

/** A box and its scores are told apart by their values. What follows them in a row needs the answer's own fields. */
export function findColumnGroups(
  examples: readonly Example[],
  name: string,
  fields: readonly OutputField[],
): ColumnGroups {
  const own = fields.filter((field) => field.output === name && field.columns);
  if (own.some(({ role }) => !['box', 'raw box', 'scores', 'class'].includes(role)))
    return partsByField(examples, name, own);
  const output = examples[0][name];
  const allIntegers = {
    groupOfColumn: [0],
    isProbabilityGroup: [computeColumnStats(examples, name).every(isProbability)],
  };
  const axis = guessFeatureAxis(output);
  const oneRow = examples.every((example) => isSingleVector(example[name]));
  if (
    output.integer ||
    allIntegers.isProbabilityGroup[0] ||
    oneRow ||
    axis === undefined ||
    (output.dims.at(axis) ?? 0) > MOST_FIELDS
  )
    return allIntegers;
  const runs = kindsOf(computeColumnStats(examples, name, axis)).flatMap(runsOf);
  const loud = runs.filter((run) => run.some((column) => peakOf(column) > SILENT && !column.allIntegers));
  if (loud.length < 2) return allIntegers;
  return {
    axis,
    groupOfColumn: runs.flatMap((run) => run.map(() => Math.max(0, loud.indexOf(run)))),
    isProbabilityGroup: loud.map((run) => run.every(isProbability)),
  };
}

/** The part of each of an output's values, by its index. */
export function createGroupLookup(
  { axis, groupOfColumn: partOf }: ColumnGroups,
  dims: readonly number[],
): (index: number) => number {
  if (axis === undefined || dims.at(axis) !== partOf.length) return () => 0;
  const inner = product(dims.slice(dims.length + axis + 1));
  return (index) => partOf[Math.floor(index / inner) % partOf.length];
}
