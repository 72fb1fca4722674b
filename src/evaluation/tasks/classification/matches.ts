/**
 * The `matches` task: image-to-text retrieval with a dual encoder such as CLIP. An image agrees if the reference (FP32)
 * and the candidate match it to the same text, among the texts of all examples. An *example* is one image-text pair.
 * A *head* is one set of a model's predictions, and its *layout* says which outputs hold them.
 */

import type { TaskAgreement } from '../../../common/api/measures.js';
import { argmax, isSingleVector } from '../columns.js';
import type { ExampleOutputs, ExampleResult, Task } from '../task.js';
import { isTiedWithBest } from '../ties.js';
import { dot, poolAndNormalize } from './embeddings.js';

/** The names of the two embedding outputs. */
export interface ImageTextLayout {
  image: string;
  text: string;
}

/** Returns one example's normalized image embedding, followed by its normalized text embedding. */
function concatenateEmbeddings(example: ExampleOutputs, { image, text }: ImageTextLayout): Float32Array {
  const normalize = (name: string): Float32Array =>
    poolAndNormalize([example[name].values], example[name].values.length);
  return Float32Array.from([...normalize(image), ...normalize(text)]);
}

/** Returns the cosine similarity of one example's image to every example's text. The vectors come from `concatenateEmbeddings`. */
function computeTextSimilarities(embeddingPairs: readonly Float32Array[], imageIndex: number): Float32Array {
  const embeddingSize = embeddingPairs[imageIndex].length / 2;
  const imageEmbedding = embeddingPairs[imageIndex].subarray(0, embeddingSize);
  return Float32Array.from(embeddingPairs, (pair) => dot(pair.subarray(embeddingSize), imageEmbedding));
}

function computeMatchAgreement(results: readonly ExampleResult[]): Partial<TaskAgreement> {
  const embeddings = results.flatMap(({ vectors }) => (vectors ? [vectors] : []));
  const references = embeddings.map(([reference]) => reference);
  const candidates = embeddings.map(([, candidate]) => candidate);
  const agreeing = embeddings.filter((_, imageIndex) => {
    const candidateMatch = argmax(computeTextSimilarities(candidates, imageIndex));
    return isTiedWithBest(computeTextSimilarities(references, imageIndex), candidateMatch);
  });
  const count = embeddings.length;
  return { count, agreement: count > 1 ? (100 * agreeing.length) / count : null };
}

/** The task is never guessed: a flag, a config or the outputs' names must indicate it (`isTaskKnown`). */
export const matchesTask: Task<ImageTextLayout> = {
  findHeads({ examples: [example], isTaskKnown }) {
    const vectorOutputs = Object.keys(example).filter((name) => isSingleVector(example[name]));
    const image = vectorOutputs.find((name) => /image|vision/i.test(name));
    const text = vectorOutputs.find((name) => /text/i.test(name));
    if (!isTaskKnown || !image || !text || example[image].values.length !== example[text].values.length) return [];
    // Outputs that are listed in `outputSlices` are hidden from later tasks. None is listed, so that the `embeddings`
    // task still evaluates both embeddings.
    return [{ layout: { image, text }, outputSlices: [] }];
  },
  createEvaluator: (layout) => ({
    // The metric needs all examples, so this only records the embeddings.
    evaluate: (reference, candidate) => ({
      agreedCount: 0,
      comparedCount: 0,
      vectors: [concatenateEmbeddings(reference, layout), concatenateEmbeddings(candidate, layout)],
    }),
    aggregate: computeMatchAgreement,
  }),
};
