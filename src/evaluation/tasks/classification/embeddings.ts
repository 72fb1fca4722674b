/**
 * The `embeddings` task: feature vectors for retrieval. An example (one input) agrees if the embedding of the
 * *candidate* (the model under test) is close to the reference's (FP32's) by cosine similarity, and has the same
 * nearest neighbor among the other examples.
 */

import type { TaskAgreement } from '../../../common/api/measures.js';
import { sum } from '../../../common/math.js';
import { argmax, guessFeatureAxis, isBatchOfVectors, isOutputInUnitRange, TableView } from '../columns.js';
import {
  countAgreements,
  type ExampleOutputs,
  type ExampleResult,
  listUnpaddedPositions,
  matchEachOutput,
  type OutputTensor,
  type Task,
} from '../task.js';
import { isTiedWithBest } from '../ties.js';

/** Describes a *head*, which is a place in the model's outputs that holds this task's predictions. */
export interface EmbeddingLayout {
  output: string;
  /** The length of one embedding vector. */
  embeddingSize: number;
}

/**
 * The lowest cosine similarity to the reference's embedding. Below it, the candidate's queries would fail against a
 * search index of FP32's embeddings. Empirical.
 */
const MIN_COSINE = 0.8;
/** How far from 1 the squared norm of a normalized embedding may be. */
const UNIT_NORM_TOLERANCE = 2e-3;

/** Returns the channel axis if the tensor is a spatial feature map, and otherwise undefined. */
const findFeatureMapAxis = (tensor: OutputTensor): number | undefined =>
  tensor.dims.length > 3 && !isBatchOfVectors(tensor) ? guessFeatureAxis(tensor) : undefined;

const findEmbeddingSize = (tensor: OutputTensor): number =>
  isBatchOfVectors(tensor) ? Math.max(...tensor.dims) : (tensor.dims.at(findFeatureMapAxis(tensor) ?? -1) ?? 1);

export function dot(a: Float32Array, b: Float32Array): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += a[i] * b[i];
  return total;
}

/** Splits a tensor into vectors: one for each pixel of a feature map, one for each unpadded token, or just one. */
function splitIntoVectors(tensor: OutputTensor, embeddingSize: number): Float32Array[] {
  const channelAxis = findFeatureMapAxis(tensor);
  if (channelAxis !== undefined) {
    const pixels = new TableView(tensor, channelAxis);
    const readPixel = (pixel: number): Float32Array =>
      new Float32Array(embeddingSize).map((_, channel) => pixels.at(pixel, channel));
    return Array.from({ length: pixels.rowCount }, (_, pixel) => readPixel(pixel));
  }
  const positions = listUnpaddedPositions(tensor, Math.floor(tensor.values.length / embeddingSize));
  return positions.map((position) => tensor.values.subarray(position * embeddingSize, (position + 1) * embeddingSize));
}

/** Returns the mean of the vectors, scaled to unit L2 norm. */
export function poolAndNormalize(vectors: readonly Float32Array[], embeddingSize: number): Float32Array {
  const pooled = new Float32Array(embeddingSize);
  for (const vector of vectors) for (let i = 0; i < embeddingSize; i++) pooled[i] += vector[i];
  const norm = Math.sqrt(dot(pooled, pooled)) || 1;
  return pooled.map((value) => value / norm);
}

/** Returns whether two lists of vectors, each treated as one long vector, have a cosine similarity of at least `MIN_COSINE`. */
function isCosineHighEnough(reference: readonly Float32Array[], candidate: readonly Float32Array[]): boolean {
  if (reference.length !== candidate.length) return false;
  const dotAll = (a: readonly Float32Array[], b: readonly Float32Array[]): number =>
    sum(a.map((vector, i) => dot(vector, b[i])));
  const normProduct = Math.sqrt(dotAll(reference, reference) * dotAll(candidate, candidate));
  return dotAll(reference, candidate) >= MIN_COSINE * normProduct;
}

/**
 * Uses each example as a query against the others, and counts the queries for which the candidate retrieves the
 * reference's nearest neighbor, or a neighbor tied with it. A query must also have passed the cosine test, which its
 * `agreedCount` records.
 */
function computeRetrievalAgreement(results: readonly ExampleResult[]): Partial<TaskAgreement> {
  // `vectors` is the pair of the reference's and the candidate's pooled, normalized embeddings.
  const embeddings = results.flatMap(({ vectors }) => (vectors ? [vectors] : []));
  const references = embeddings.map(([reference]) => reference);
  const candidates = embeddings.map(([, candidate]) => candidate);
  const computeSimilarities = (all: readonly Float32Array[], query: number): number[] =>
    all.map((other, i) => (i === query ? -Infinity : dot(all[query], other)));
  const agreeing = embeddings.filter((_, query) => {
    const candidateNeighbor = argmax(computeSimilarities(candidates, query));
    return results[query].agreedCount && isTiedWithBest(computeSimilarities(references, query), candidateNeighbor);
  });
  return {
    count: embeddings.length,
    // With two examples, each is trivially the other's nearest neighbor.
    agreement: embeddings.length > 2 ? (100 * agreeing.length) / embeddings.length : null,
    cosine: sum(embeddings.map(([reference, candidate]) => dot(reference, candidate))) / embeddings.length,
  };
}

/** Returns whether an output's first vector has unit L2 norm in every example. Probabilities, which may be one-hot, do not count. */
export function hasUnitLength(examples: readonly ExampleOutputs[], name: string): boolean {
  const embeddingSize = findEmbeddingSize(examples[0][name]);
  const isNormalized = (example: ExampleOutputs): boolean => {
    const vector = example[name].values.subarray(0, embeddingSize);
    return Math.abs(dot(vector, vector) - 1) < UNIT_NORM_TOLERANCE;
  };
  return examples.every(isNormalized) && !isOutputInUnitRange(examples, name);
}

/**
 * A float output is an embedding if a flag, config, name or operator indicates the task (`isTaskKnown`), or if it has
 * unit length.
 */
export const embeddingsTask: Task<EmbeddingLayout> = {
  findHeads: matchEachOutput('embedding', ({ examples, isTaskKnown }, name, tensor) => {
    const embeddingSize = findEmbeddingSize(tensor);
    const isEmbedding = !tensor.isInteger && embeddingSize > 1 && (isTaskKnown || hasUnitLength(examples, name));
    return isEmbedding ? { embeddingSize } : undefined;
  }),
  createEvaluator: ({ output, embeddingSize }) => ({
    evaluate(reference, candidate) {
      const referenceVectors = splitIntoVectors(reference[output], embeddingSize);
      const candidateVectors = splitIntoVectors(candidate[output], embeddingSize);
      return {
        ...countAgreements([isCosineHighEnough(referenceVectors, candidateVectors)]),
        vectors: [poolAndNormalize(referenceVectors, embeddingSize), poolAndNormalize(candidateVectors, embeddingSize)],
      };
    },
    aggregate: computeRetrievalAgreement,
  }),
};
