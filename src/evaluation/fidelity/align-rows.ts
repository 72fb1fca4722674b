/**
 * Matches the rows of two models' outputs where the model itself selects and sorts them, as a detector with TopK or
 * non-maximum suppression (NMS) does. A tiny change in a score reorders such rows, which an elementwise SQNR would
 * count as a huge error. A *row* is one entry of the list, such as a detection, and a *ranked* output is one that
 * depends on the selection.
 *
 * The *reference* is the FP32 model, and the *candidate* is the quantized one. An *example* is one item of a batch.
 */

import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import type { ExampleOutputs, OutputTensor } from '../tasks/task.js';

/** The operators whose results depend on selecting or sorting elements by value. */
const SELECTION_OPS = ['TopK', 'NonMaxSuppression', 'NonZero', 'Compress'];
/**
 * The leading fraction of the rows that is compared. Rows near the end of a ranking enter or leave the list with any
 * small change.
 */
const COMPARED_FRACTION = 0.8;
/** Outputs with more rows are not aligned, because matching takes quadratic time. */
const MAX_ROWS = 3000;
/** Outputs with wider rows, such as masks, are reordered but not used to find the match. */
const MAX_COLUMNS_FOR_MATCHING = 16;

/** Returns the names of the graph outputs that depend on a selection operator. */
export function findRankedOutputs(graph: Graph): string[] {
  const ranked = new Set<Value>();
  for (const node of graph.nodes()) {
    if (SELECTION_OPS.includes(node.type) || node.operands.some((value) => ranked.has(value)))
      for (const value of node.results) ranked.add(value);
  }
  return graph.outputs.filter((output) => ranked.has(output)).map(({ name }) => name);
}

/** One output of both models, split into rows. */
interface OutputRows {
  name: string;
  referenceRows: Float32Array[];
  candidateRows: Float32Array[];
  isInteger: boolean;
}

function splitIntoRows({ values }: OutputTensor, rowCount: number): Float32Array[] {
  const columnCount = values.length / rowCount;
  return Array.from({ length: rowCount }, (_, row) => values.subarray(row * columnCount, (row + 1) * columnCount));
}

/**
 * Greedily matches each of the first `matchCount` reference rows to the nearest unmatched candidate row, or to -1 if
 * none is left. The distance sums the columns' absolute differences, each capped at 1. A float column's difference is
 * first divided by the column's largest magnitude, if that exceeds 1.
 */
function matchRows(outputs: readonly OutputRows[], matchCount: number): number[] {
  const columns = outputs
    .filter(({ referenceRows }) => referenceRows[0].length <= MAX_COLUMNS_FOR_MATCHING)
    .flatMap(({ referenceRows, candidateRows, isInteger }) =>
      Array.from(referenceRows[0], (_, column) => {
        const reference = Float32Array.from(referenceRows, (row) => row[column]);
        const candidate = Float32Array.from(candidateRows, (row) => row[column]);
        const magnitude = reference.reduce((largest, value) => Math.max(largest, Math.abs(value)), 1);
        return { reference, candidate, weight: isInteger ? 1 : 1 / magnitude };
      }),
    );
  const unmatched = new Set(outputs[0].candidateRows.keys());
  return Array.from({ length: matchCount }, (_, referenceRow) => {
    let nearestRow = -1;
    let nearestDistance = Infinity;
    for (const candidateRow of unmatched) {
      let distance = 0;
      for (const { reference, candidate, weight } of columns)
        distance += Math.min(1, Math.abs(reference[referenceRow] - candidate[candidateRow]) * weight);
      if (distance < nearestDistance) {
        nearestRow = candidateRow;
        nearestDistance = distance;
      }
    }
    unmatched.delete(nearestRow);
    return nearestRow;
  });
}

/** Returns the axis that holds the rows: 1 if the outputs have a leading batch axis of size 1, and otherwise 0. */
function findRowAxis(reference: ExampleOutputs, candidate: ExampleOutputs, names: readonly string[]): number {
  const startsWithOne = ({ dims }: OutputTensor): boolean => dims[0] === 1 && dims.length > 1;
  const allStartWithOne = names.every((name) => startsWithOne(reference[name]) && startsWithOne(candidate[name]));
  // A lone output of shape [1, K] is taken for a single row.
  return allStartWithOne && (names.length > 1 || reference[names[0]]?.dims.length > 2) ? 1 : 0;
}

/** Concatenates the rows at these indices. A missing row becomes zeros. */
function gatherRows(rows: readonly Float32Array[], indices: readonly number[], columnCount: number): Float32Array {
  const values = new Float32Array(indices.length * columnCount);
  for (const [position, index] of indices.entries())
    values.set(rows[index]?.subarray(0, columnCount) ?? [], position * columnCount);
  return values;
}

/**
 * Returns both models' outputs with the ranked outputs cut to their leading rows, and with the candidate's rows in the
 * order of the reference (FP32). Other outputs are unchanged.
 */
export function alignRows(
  reference: ExampleOutputs,
  candidate: ExampleOutputs,
  rankedOutputs: readonly string[],
): [reference: ExampleOutputs, candidate: ExampleOutputs] {
  const names = rankedOutputs.filter((name) => reference[name] && candidate[name]);
  const axis = findRowAxis(reference, candidate, names);
  const countRows = (example: ExampleOutputs): number =>
    Math.max(0, ...names.map((name) => example[name].dims[axis] ?? 0));
  const referenceCount = countRows(reference);
  const candidateCount = countRows(candidate);
  // A ranked output of another length, such as the number of detections, is not part of the list.
  const listNames = names.filter(
    (name) => reference[name].dims[axis] === referenceCount && candidate[name].dims[axis] === candidateCount,
  );
  if (!referenceCount || !candidateCount || Math.max(referenceCount, candidateCount) > MAX_ROWS || !listNames.length)
    return [reference, candidate];

  const outputs = listNames.map((name) => ({
    name,
    referenceRows: splitIntoRows(reference[name], referenceCount),
    candidateRows: splitIntoRows(candidate[name], candidateCount),
    isInteger: reference[name].isInteger,
  }));
  const matches = matchRows(outputs, Math.ceil(COMPARED_FRACTION * referenceCount));
  const leadingRows = [...matches.keys()];
  const alignedReference = { ...reference };
  const alignedCandidate = { ...candidate };
  for (const { name, referenceRows, candidateRows } of outputs) {
    const columnCount = referenceRows[0].length;
    const dims = reference[name].dims.with(axis, matches.length);
    alignedReference[name] = { ...reference[name], dims, values: gatherRows(referenceRows, leadingRows, columnCount) };
    alignedCandidate[name] = { ...candidate[name], dims, values: gatherRows(candidateRows, matches, columnCount) };
  }
  return [alignedReference, alignedCandidate];
}
