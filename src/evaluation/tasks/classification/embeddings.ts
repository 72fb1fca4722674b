import type { TaskAgreement } from '../../../common/api/measures.js';
import { sum } from '../../../common/math.js';
import { argmax, guessFeatureAxis, holdsProbabilities, isBatchOfVectors, RowView } from '../columns.js';
import {
  countAgreements,
  type Example,
  type ExampleResult,
  listUnpaddedPositions,
  matchEachOutput,
  type OutputTensor,
  type Task,
} from '../task.js';
import { isTiedWithBest } from '../ties.js';

export interface EmbeddingLayout {
  output: string;
  width: number;
}

/** An embedding further than this from FP32's would not match one in an index that FP32 built, whatever its neighbours. */
const LEAST_COSINE = 0.8;

/** A map of features has its channels on an axis of their own. */
const mapAxisOf = (output: OutputTensor): number | undefined =>
  output.dims.length > 3 && !isBatchOfVectors(output) ? guessFeatureAxis(output) : undefined;

const widthOf = (output: OutputTensor): number =>
  isBatchOfVectors(output) ? Math.max(...output.dims) : (output.dims.at(mapAxisOf(output) ?? -1) ?? 1);

export function dot(a: Float32Array, b: Float32Array): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += a[i] * b[i];
  return total;
}

/** The rows of the real tokens, or the one row that there is. */
function rowsOf(output: OutputTensor, width: number): Float32Array[] {
  const map = new RowView(output, mapAxisOf(output));
  if (mapAxisOf(output) !== undefined)
    return Array.from({ length: map.count }, (_, pixel) => new Float32Array(width).map((_zero, c) => map.at(pixel, c)));
  return listUnpaddedPositions(output, Math.floor(output.values.length / width)).map((at) =>
    output.values.subarray(at * width, (at + 1) * width),
  );
}

/** The mean over the rows, at length 1. */
export function poolAndNormalize(rows: readonly Float32Array[], width: number): Float32Array {
  const pooled = new Float32Array(width);
  for (const row of rows) for (let i = 0; i < width; i++) pooled[i] += row[i];
  const length = Math.sqrt(dot(pooled, pooled)) || 1;
  return pooled.map((value) => value / length);
}

function isNear(ours: readonly Float32Array[], theirs: readonly Float32Array[]): boolean {
  const total = (a: typeof ours, b: typeof ours): number => sum(a.map((row, at) => dot(row, b[at])));
  return (
    ours.length === theirs.length &&
    total(ours, theirs) >= LEAST_COSINE * Math.sqrt(total(ours, ours) * total(theirs, theirs))
  );
}

function totalOf(verdicts: readonly ExampleResult[]): Partial<TaskAgreement> {
  const pairs = verdicts.flatMap(({ vectors }) => (vectors ? [vectors] : []));
  const same = pairs.filter(([want, got], own) => {
    const likeness = pairs.map(([other], i) => (i === own ? -Infinity : dot(want, other)));
    const theirs = pairs.map(([, other], i) => (i === own ? -Infinity : dot(got, other)));
    return verdicts[own].agreed && isTiedWithBest(likeness, argmax(theirs));
  });
  return {
    count: pairs.length,
    agreement: pairs.length > 2 ? (100 * same.length) / pairs.length : null,
    cosine: sum(pairs.map(([want, got]) => dot(want, got))) / pairs.length,
  };
}

export function hasUnitLength(examples: readonly Example[], name: string): boolean {
  const width = widthOf(examples[0][name]);
  const isUnit = (row: Float32Array): boolean => Math.abs(dot(row, row) - 1) < 2e-3;
  return (
    examples.every((example) => isUnit(example[name].values.subarray(0, width))) && !holdsProbabilities(examples, name)
  );
}

/** Each example must stay near FP32's, and have the same nearest neighbour among the others. */
export const embeddingsTask: Task<EmbeddingLayout> = {
  findHeads: matchEachOutput('embedding', ({ examples, hasEvidence }, name, first) => {
    const width = widthOf(first);
    return !first.integer && width > 1 && (hasEvidence || hasUnitLength(examples, name)) && { width };
  }),
  createEvaluator: ({ output, width }) => ({
    evaluate(want, got) {
      const [ours, theirs] = [want, got].map((example) => rowsOf(example[output], width));
      return {
        ...countAgreements([isNear(ours, theirs)]),
        vectors: [poolAndNormalize(ours, width), poolAndNormalize(theirs, width)],
      };
    },
    aggregate: totalOf,
  }),
};
