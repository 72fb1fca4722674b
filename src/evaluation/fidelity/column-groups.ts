/**
 * Splits an output into groups of columns whose SQNR is measured separately. In a detector's row, for example, box
 * coordinates in the hundreds would otherwise hide any error in the scores beside them, which lie in 0..1.
 *
 * A *segment* is a range of adjacent columns. A *slice* is a set of columns whose role, such as "box" or "keypoints",
 * is already known.
 */

import { product } from '../../ir/graph/tensor.js';
import {
  computeColumnStats,
  guessFeatureAxis,
  isInUnitRange,
  isOutputInUnitRange,
  isSingleVector,
  type OutputColumn,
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
  /** For each group, whether all its values lie within 0..1, as probabilities do. */
  isGroupInUnitRange: boolean[];
  /** Present if the output holds time series, each of which has its own error. */
  timeSeries?: SeriesLayout;
}

/** The grouping of an output that is measured as a whole. */
export const SINGLE_GROUP: ColumnGroups = { groupOfColumn: [0], isGroupInUnitRange: [false] };

/** No detector's row has more columns, so wider outputs are not split. */
const MAX_COLUMNS = 2048;
const BOX_COLUMN_COUNT = 4;
/** The roles whose columns can be grouped by their value ranges alone. A "raw box" is an undecoded box regression. */
const BOX_AND_SCORE_ROLES = ['box', 'raw box', 'scores', 'class'];

const maxMagnitude = ({ low, high }: OutputColumn): number => Math.max(-low, high);

/** Splits columns wherever all those on one side, at least two, are much larger than all those on the other. */
function splitByScale(columns: readonly OutputColumn[]): (readonly OutputColumn[])[] {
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

/**
 * Splits columns into segments that lie within 0..1 and segments that do not, if the result looks like a detector's
 * row.
 */
function splitAtUnitRange(columns: readonly OutputColumn[]): OutputColumn[][] {
  const segments: OutputColumn[][] = [];
  for (const column of columns) {
    const currentSegment = segments.at(-1);
    if (currentSegment && isInUnitRange(currentSegment[0]) === isInUnitRange(column)) currentSegment.push(column);
    else segments.push([column]);
  }
  const looksLikeDetectorRow =
    segments.length <= COLUMN_GROUP_DEFAULTS.maxSegments &&
    segments.every((segment) => isInUnitRange(segment[0]) || segment.length >= BOX_COLUMN_COUNT);
  return looksLikeDetectorRow ? segments : [[...columns]];
}

/** Makes one group of each slice other than class indices, and one more of the columns that belong to no slice. */
function groupBySlice(
  examples: readonly ExampleOutputs[],
  name: string,
  outputSlices: readonly OutputSlice[],
): ColumnGroups {
  const { axis } = outputSlices[0];
  const columns = computeColumnStats(examples, name, axis);
  // An SQNR means nothing for a class index, so a column of integers that is in no measured slice joins the first
  // measured slice instead of forming a group.
  const measuredSlices = outputSlices.filter(({ role }) => role !== 'class');
  const sliceOfColumn = columns.map(({ index, allIntegers }) => {
    const sliceIndex = measuredSlices.findIndex((slice) => slice.columns?.includes(index));
    return sliceIndex === -1 && allIntegers ? 0 : sliceIndex;
  });
  const sliceOfGroup = [...new Set(sliceOfColumn)];
  return {
    axis,
    groupOfColumn: sliceOfColumn.map((sliceIndex) => sliceOfGroup.indexOf(sliceIndex)),
    isGroupInUnitRange: sliceOfGroup.map((sliceIndex) =>
      columns.filter((_, column) => sliceOfColumn[column] === sliceIndex).every(isInUnitRange),
    ),
  };
}

/**
 * Groups the columns of one output, given FP32's outputs on a few inputs. `outputSlices` give the known roles of
 * columns. Those slices define the groups if a row holds more than boxes and scores, such as keypoints. Otherwise the
 * columns' value ranges define the groups.
 */
export function findColumnGroups(
  examples: readonly ExampleOutputs[],
  name: string,
  outputSlices: readonly OutputSlice[],
): ColumnGroups {
  const columnSlices = outputSlices.filter((slice) => slice.output === name && slice.columns);
  if (columnSlices.some(({ role }) => !BOX_AND_SCORE_ROLES.includes(role)))
    return groupBySlice(examples, name, columnSlices);

  const tensor = examples[0][name];
  const isAllInUnitRange = isOutputInUnitRange(examples, name);
  const ungrouped = { groupOfColumn: [0], isGroupInUnitRange: [isAllInUnitRange] };
  const isVector = examples.every((example) => isSingleVector(example[name]));
  if (tensor.isInteger || isAllInUnitRange || isVector) return ungrouped;
  const axis = guessFeatureAxis(tensor);
  if (axis === undefined || (tensor.dims.at(axis) ?? 0) > MAX_COLUMNS) return ungrouped;

  const segments = splitAtUnitRange(computeColumnStats(examples, name, axis)).flatMap(splitByScale);
  // A segment of only integers or of values near zero has no signal to measure, and joins the first group.
  const groups = segments.filter((segment) =>
    segment.some((column) => maxMagnitude(column) > COLUMN_GROUP_DEFAULTS.minMagnitude && !column.allIntegers),
  );
  if (groups.length < 2) return ungrouped;
  return {
    axis,
    groupOfColumn: segments.flatMap((segment) => segment.map(() => Math.max(0, groups.indexOf(segment)))),
    isGroupInUnitRange: groups.map((segment) => segment.every(isInUnitRange)),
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
