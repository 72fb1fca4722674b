import type { TaskAgreement } from '../../../common/api/measures.js';
import { argmax, isSingleVector } from '../columns.js';
import type { Example, ExampleResult, Task } from '../task.js';
import { isTiedWithBest } from '../ties.js';
import { dot, poolAndNormalize } from './embeddings.js';

export interface ImageTextLayout {
  picture: string;
  text: string;
}

/** Each verdict's vectors hold a picture's direction, and then a text's. */
function totalOf(verdicts: readonly ExampleResult[]): Partial<TaskAgreement> {
  const pairs = verdicts.flatMap(({ vectors }) => (vectors ? [vectors] : []));
  const likeness = (picture: Float32Array, side: number): Float32Array =>
    Float32Array.from(pairs, (pair) => dot(pair[side].subarray(picture.length / 2), picture));
  const same = pairs.filter(([want, got]) => isTiedWithBest(likeness(want, 0), argmax(likeness(got, 1))));
  return { count: pairs.length, agreement: pairs.length > 1 ? (100 * same.length) / pairs.length : null };
}

/** Two towers: each picture must have the same best text, among those of all the samples. */
export const matchesTask: Task<ImageTextLayout> = {
  find({ examples: [first], forced }) {
    const vectors = Object.keys(first).filter((name) => isSingleVector(first[name]));
    const [picture, text] = [/image|vision/i, /text/i].map((word) => vectors.find((name) => word.test(name)));
    const fits = forced && picture && text && first[picture].values.length === first[text].values.length;
    // It lists no fields, so that each tower's embedding is still judged as one.
    return fits ? [{ layout: { picture, text }, fields: [] }] : [];
  },
  open({ picture, text }) {
    const directions = (example: Example): Float32Array =>
      Float32Array.from(
        [picture, text].flatMap((name) => [...poolAndNormalize([example[name].values], example[name].values.length)]),
      );
    return {
      judge: (want, got) => ({ agreed: 0, outOf: 0, vectors: [directions(want), directions(got)] }),
      total: totalOf,
    };
  },
};
