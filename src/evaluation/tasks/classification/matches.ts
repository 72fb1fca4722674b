import type { TaskAgreement } from '../../../common/api/measures.js';
import { argmax, isSingleVector } from '../columns.js';
import type { Example, ExampleResult, Task } from '../task.js';
import { isTiedWithBest } from '../ties.js';
import { dot, poolAndNormalize } from './embeddings.js';

export interface ImageTextLayout {
  image: string;
  text: string;
}

/** Each verdict's vectors hold a image's direction, and then a text's. */
function totalOf(verdicts: readonly ExampleResult[]): Partial<TaskAgreement> {
  const pairs = verdicts.flatMap(({ vectors }) => (vectors ? [vectors] : []));
  const likeness = (image: Float32Array, side: number): Float32Array =>
    Float32Array.from(pairs, (pair) => dot(pair[side].subarray(image.length / 2), image));
  const same = pairs.filter(([want, got]) => isTiedWithBest(likeness(want, 0), argmax(likeness(got, 1))));
  return { count: pairs.length, agreement: pairs.length > 1 ? (100 * same.length) / pairs.length : null };
}

/** Two towers: each image must have the same best text, among those of all the samples. */
export const matchesTask: Task<ImageTextLayout> = {
  findHeads({ examples: [first], hasEvidence }) {
    const vectors = Object.keys(first).filter((name) => isSingleVector(first[name]));
    const [image, text] = [/image|vision/i, /text/i].map((word) => vectors.find((name) => word.test(name)));
    const fits = hasEvidence && image && text && first[image].values.length === first[text].values.length;
    // It lists no fields, so that each tower's embedding is still judged as one.
    return fits ? [{ layout: { image, text }, fields: [] }] : [];
  },
  createEvaluator({ image, text }) {
    const directions = (example: Example): Float32Array =>
      Float32Array.from(
        [image, text].flatMap((name) => [...poolAndNormalize([example[name].values], example[name].values.length)]),
      );
    return {
      evaluate: (want, got) => ({ agreed: 0, compared: 0, vectors: [directions(want), directions(got)] }),
      aggregate: totalOf,
    };
  },
};
