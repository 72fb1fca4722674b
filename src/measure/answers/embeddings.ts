import type { Answers } from '../../api/measures.js';
import { sum } from '../../support/math.js';
import { columnsOf, isProbability, isVector } from './columns.js';
import type { Example, Output, Recognizer, Verdict } from './task.js';

/** Embeddings are as wide as suits the hardware. A count of classes is hardly ever such a multiple. */
const WIDTH_MULTIPLE = 64;
/** A language model's vocabulary may be padded to that multiple too, and is wider than this. */
const MOST_WIDTH = 8192;

const widthOf = (output: Output): number => (isVector(output) ? Math.max(...output.dims) : (output.dims.at(-1) ?? 1));

export function looksEmbedded(examples: readonly Example[], name: string): boolean {
  const output = examples[0][name];
  if (output.integer || (!isVector(output) && output.dims.length > 3)) return false;
  const width = widthOf(output);
  if (width < 2 || width > MOST_WIDTH || columnsOf(examples, name).every(isProbability)) return false;
  const hasUnitLength = (example: Example): boolean =>
    Math.abs(Math.hypot(...example[name].values.subarray(0, width)) - 1) < 1e-3;
  return width % WIDTH_MULTIPLE === 0 || examples.every(hasUnitLength);
}

function dot(a: Float32Array, b: Float32Array): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += a[i] * b[i];
  return total;
}

/** The mean over any tokens, at length 1. */
function directionOf(output: Output, width: number): Float32Array {
  const pooled = new Float32Array(width);
  for (let i = 0; i < output.values.length; i++) pooled[i % width] += output.values[i];
  const length = Math.sqrt(dot(pooled, pooled)) || 1;
  return pooled.map((value) => value / length);
}

/** Neighbours whose cosines under FP32 are this close are tied, and either will do. */
const TIED = 0.005;

function totalOf(verdicts: readonly Verdict[]): Partial<Answers> {
  const pairs = verdicts.flatMap(({ vectors }) => (vectors ? [vectors] : []));
  const same = pairs.filter(([want, got], own) => {
    const likeness = pairs.map(([other], i) => (i === own ? -Infinity : dot(want, other)));
    const theirs = pairs.map(([, other], i) => (i === own ? -Infinity : dot(got, other)));
    return likeness[theirs.indexOf(Math.max(...theirs))] >= Math.max(...likeness) - TIED;
  });
  return {
    count: pairs.length,
    agreement: pairs.length > 2 ? (100 * same.length) / pairs.length : null,
    cosine: sum(pairs.map(([want, got]) => dot(want, got))) / pairs.length,
  };
}

/** Each example must have the same nearest neighbour among the others. */
export const recognizeEmbeddings: Recognizer = ({ examples, forced }) => {
  const names = Object.keys(examples[0]).filter((name) => forced || looksEmbedded(examples, name));
  const name = names.find((candidate) => isVector(examples[0][candidate])) ?? names.at(0);
  if (name === undefined) return undefined;
  const width = widthOf(examples[0][name]);
  return {
    kind: 'embeddings',
    judge: (want, got) => [
      { agreed: 0, outOf: 0, vectors: [directionOf(want[name], width), directionOf(got[name], width)] },
    ],
    total: totalOf,
  };
};
