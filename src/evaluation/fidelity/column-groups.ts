/**
 * Splits an output into groups of columns whose SQNR is measured separately. In a detector's row, for example, box coordinates
 * in the hundreds would otherwise hide any error in the scores beside them, which lie in 0..1.
 */

import { product } from '../../ir/graph/tensor.js';
import {
  type ColumnStats,
  computeColumnStats,
  guessFeatureAxis,
  isInUnitRange,
  isOutputInUnitRange,
  isSingleVector,
} from '../tasks/columns.js';
import type { ExampleOutputs, OutputSlice } from '../tasks/task.js';
import { COLUMN_GROUP_DEFAULTS } from './defaults.js';
import type { SeriesLayout } from './time-series.js';

/** The groups of one output. */
export interface ColumnGroups {
  /** The axis that holds the columns, as a negative number. Absent if the whole output is one group. */
  axis?: number;
  /** The index of each column's group. */
  groupOfColumn: number[];
  /** For each group, whether it holds probabilities. */
  isGroupInUnitRange: boolean[];
  /** Present if the output holds time series, each of which has its own error. */
  timeSeries?: SeriesLayout;
}

/** The grouping of an output that is measured as a whole. */
export const SINGLE_GROUP: ColumnGroups = { groupOfColumn: [0], isGroupInUnitRange: [false] };

/** No detector's row has more columns, so wider outputs are not split. */
const MAX_COLUMNS = 2048;
const BOX_COLUMNS = 4;
/** The roles of fields that their value ranges alone can tell apart. */
const BOX_AND_SCORE_ROLES = ['box', 'raw box', 'scores', 'class'];

const maxMagnitude = ({ low, high }: ColumnStats): number => Math.max(-low, high);

/** Splits columns wherever all those on one side, at least two, are much larger than all those on the other. */
function splitByScale(columns: readonly ColumnStats[]): (readonly ColumnStats[])[] {
  const { minScaleRatio } = COLUMN_GROUP_DEFAULTS;
  const scales = columns.map((column) => Math.max(1, maxMagnitude(column)));
  const dominates = (large: number[], small: number[]): boolean =>
    large.length > 1 && Math.min(...large) > minScaleRatio * Math.max(...small);
  for (let split = 1; split < columns.length; split++) {
    const areNeighborsSimilar =
      scales[split] < minScaleRatio * scales[split - 1] && scales[split - 1] < minScaleRatio * scales[split];
    if (areNeighborsSimilar) continue;
    const before = scales.slice(0, split);
    const after = scales.slice(split);
    if (dominates(before, after) || dominates(after, before))
      return [columns.slice(0, split), ...splitByScale(columns.slice(split))];
  }
  return [columns];
}

/** Splits columns into runs of probabilities and runs of other values, if the result looks like a detector's row. */
function splitAtProbabilities(columns: readonly ColumnStats[]): ColumnStats[][] {
  const runs: ColumnStats[][] = [];
  for (const column of columns) {
    const currentRun = runs.at(-1);
    if (currentRun && isInUnitRange(currentRun[0]) === isInUnitRange(column)) currentRun.push(column);
    else runs.push([column]);
  }
  const looksLikeDetectorRow =
    runs.length <= COLUMN_GROUP_DEFAULTS.maxSegments &&
    runs.every((run) => isInUnitRange(run[0]) || run.length >= BOX_COLUMNS);
  return looksLikeDetectorRow ? runs : [[...columns]];
}

/** Makes one group of each field, and one more of the columns that belong to no field. */
function groupByField(examples: readonly ExampleOutputs[], name: string, fields: readonly OutputSlice[]): ColumnGroups {
  const { axis } = fields[0];
  const columns = computeColumnStats(examples, name, axis);
  // An SQNR means nothing for a class index, so columns of integers join the first field instead of forming a group.
  const measuredFields = fields.filter(({ role }) => role !== 'class');
  const fieldOfColumn = columns.map(({ index, allIntegers }) => {
    const fieldIndex = measuredFields.findIndex((field) => field.columns?.includes(index));
    return fieldIndex === -1 && allIntegers ? 0 : fieldIndex;
  });
  const fieldOfGroup = [...new Set(fieldOfColumn)];
  return {
    axis,
    groupOfColumn: fieldOfColumn.map((field) => fieldOfGroup.indexOf(field)),
    isGroupInUnitRange: fieldOfGroup.map((field) =>
      columns.filter((_, column) => fieldOfColumn[column] === field).every(isInUnitRange),
    ),
  };
}

/**
 * Groups the columns of one output, given FP32's outputs on a few examples. `fields` are the known roles of columns. They
 * define the groups if a row holds more than boxes and scores, such as keypoints. Otherwise the value ranges do.
 */
export function findColumnGroups(
  examples: readonly ExampleOutputs[],
  name: string,
  fields: readonly OutputSlice[],
): ColumnGroups {
  const columnFields = fields.filter((field) => field.output === name && field.columns);
  if (columnFields.some(({ role }) => !BOX_AND_SCORE_ROLES.includes(role)))
    return groupByField(examples, name, columnFields);

  const tensor = examples[0][name];
  const isAllProbabilities = isOutputInUnitRange(examples, name);
  const ungrouped = { groupOfColumn: [0], isGroupInUnitRange: [isAllProbabilities] };
  const isVector = examples.every((example) => isSingleVector(example[name]));
  if (tensor.isInteger || isAllProbabilities || isVector) return ungrouped;
  const axis = guessFeatureAxis(tensor);
  if (axis === undefined || (tensor.dims.at(axis) ?? 0) > MAX_COLUMNS) return ungrouped;

  const runs = splitAtProbabilities(computeColumnStats(examples, name, axis)).flatMap(splitByScale);
  // A run of only integers or of values near zero has no signal to measure, and joins the first group.
  const groups = runs.filter((run) =>
    run.some((column) => maxMagnitude(column) > COLUMN_GROUP_DEFAULTS.minMagnitude && !column.allIntegers),
  );
  if (groups.length < 2) return ungrouped;
  return {
    axis,
    groupOfColumn: runs.flatMap((run) => run.map(() => Math.max(0, groups.indexOf(run)))),
    isGroupInUnitRange: groups.map((run) => run.every(isInUnitRange)),
  };
}

/** Returns a function from an index into the flat data of a tensor of shape `dims` to the index of that value's group. */
export function createGroupLookup(
  { axis, groupOfColumn }: ColumnGroups,
  dims: readonly number[],
): (index: number) => number {
  if (axis === undefined || dims.at(axis) !== groupOfColumn.length) return () => 0;
  const columnStride = product(dims.slice(dims.length + axis + 1));
  return (index) => groupOfColumn[Math.floor(index / columnStride) % groupOfColumn.length];
}
