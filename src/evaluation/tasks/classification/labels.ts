/**
 * The `labels` task: multi-label classification. Of the labels that either the reference (FP32) or the candidate (the
 * quantized model) predicts, agreement is the fraction that both predict.
 */

import { argmax, isOutputInUnitRange, isSingleVector, sigmoid } from '../columns.js';
import { countAgreements, type ExampleOutputs, matchEachOutput, type OutputTensor, type Task } from '../task.js';

/** How to read one *head*, which here is an output that holds a score for each label. */
export interface MultiLabelLayout {
  output: string;
  /** Whether the values are logits, and not probabilities. */
  areLogits: boolean;
}

/** The probability from which a label counts as predicted. */
const LABEL_THRESHOLD = 0.5;
/**
 * Two probabilities agree, even across the threshold, if they differ by less than this fraction of the range (max -
 * min) of the reference's probabilities for that input.
 */
const TIE_FRACTION_OF_RANGE = 0.01;
/** How far from 1 the results of a Softmax may sum. */
const SOFTMAX_SUM_TOLERANCE = 0.01;
/** The median probability is below this in a multi-label output, since most labels are absent from any one input. */
const MAX_MEDIAN_PROBABILITY = 0.1;

function toProbabilities({ values }: OutputTensor, areLogits: boolean): Float32Array {
  return areLogits ? values.map(sigmoid) : values;
}

/** Guesses whether a vector of probabilities holds independent labels: mostly low, sometimes high, and not summing to 1. */
function looksLikeLabels(examples: readonly ExampleOutputs[], name: string): boolean {
  const vectors = examples.map((example) => example[name].values);
  const medianIndex = vectors[0].length >> 1;
  const isSparse = vectors.every((values) => values.toSorted()[medianIndex] < MAX_MEDIAN_PROBABILITY);
  // Pooled features are small and sparse too, but never reach the threshold.
  const predictsAnyLabel = vectors.some((values) => values.some((probability) => probability >= LABEL_THRESHOLD));
  const isNotSoftmax = vectors.some(
    (values) => Math.abs(values.reduce((a, b) => a + b, 0) - 1) > SOFTMAX_SUM_TOLERANCE,
  );
  return isSparse && predictsAnyLabel && isNotSoftmax;
}

/**
 * A float vector holds labels if a flag, config, name or operator indicates the task (`isTaskKnown`), or if its values
 * pass `looksLikeLabels`. An *example* is a model's outputs for one input.
 */
export const labelsTask: Task<MultiLabelLayout> = {
  findHeads: matchEachOutput('label scores', ({ examples, isTaskKnown }, name, tensor) => {
    if (tensor.isInteger || !isSingleVector(tensor)) return undefined;
    const areProbabilities = isOutputInUnitRange(examples, name);
    if (isTaskKnown) return { areLogits: !areProbabilities };
    return areProbabilities && looksLikeLabels(examples, name) ? { areLogits: false } : undefined;
  }),
  createEvaluator: ({ output, areLogits }) => ({
    evaluate(reference, candidate) {
      const referenceScores = toProbabilities(reference[output], areLogits);
      const candidateScores = toProbabilities(candidate[output], areLogits);
      const predictedByEither = [...referenceScores.keys()].filter(
        (label) => referenceScores[label] >= LABEL_THRESHOLD || candidateScores[label] >= LABEL_THRESHOLD,
      );
      const range = referenceScores[argmax(referenceScores)] - referenceScores.reduce((a, b) => Math.min(a, b));
      const agrees = (label: number): boolean =>
        Math.min(referenceScores[label], candidateScores[label]) >= LABEL_THRESHOLD ||
        Math.abs(referenceScores[label] - candidateScores[label]) < TIE_FRACTION_OF_RANGE * range;
      return countAgreements(predictedByEither.map(agrees));
    },
    visualize(example) {
      const scores = toProbabilities(example[output], areLogits);
      const predicted = [...scores.keys()].filter((label) => scores[label] >= LABEL_THRESHOLD);
      return { classes: predicted.sort((a, b) => scores[b] - scores[a]) };
    },
  }),
};
