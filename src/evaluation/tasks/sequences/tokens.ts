/**
 * The `tokens` task: a language model's logits over its vocabulary. Agreement is the share of positions at which the
 * candidate (the quantized model) has the same top-1 token as the reference (FP32). The mean KL divergence is reported
 * too.
 */

import { sum } from '../../../common/math.js';
import { argmax, isOutputInUnitRange } from '../columns.js';
import { TOKEN_DEFAULTS } from '../defaults.js';
import { hasEmbeddingWithRows } from '../output-activation.js';
import { countAgreements, listUnpaddedPositions, matchEachOutput, type OutputTensor, type Task } from '../task.js';

/**
 * Unless a flag, config, name or operator indicates the task (`isTaskKnown`), a last axis shorter than this is not
 * taken for a vocabulary. It is more likely a token classifier's tags.
 */
const MIN_VOCABULARY_SIZE = 256;
/**
 * A token whose logit is this far below the top has a negligible probability. Skipping such tokens saves most of the
 * work.
 */
const NEGLIGIBLE_LOGIT_GAP = 20;

/** Returns the logits at each unpadded position, as views into the tensor. */
function splitByPosition(tensor: OutputTensor): Float32Array[] {
  const vocabularySize = tensor.dims.at(-1) ?? 1;
  return listUnpaddedPositions(tensor, tensor.values.length / vocabularySize).map((position) =>
    tensor.values.subarray(position * vocabularySize, (position + 1) * vocabularySize),
  );
}

function logSumExp(logits: Float32Array): number {
  const max = logits[argmax(logits)];
  let total = 0;
  for (let i = 0; i < logits.length; i++)
    if (logits[i] > max - NEGLIGIBLE_LOGIT_GAP) total += Math.exp(logits[i] - max);
  return max + Math.log(total);
}

/** Returns KL(softmax(reference) ‖ softmax(candidate)) in nats. */
function klDivergence(reference: Float32Array, candidate: Float32Array): number {
  const max = reference[argmax(reference)];
  let totalWeight = 0;
  let weightedLogitGaps = 0;
  for (let i = 0; i < reference.length; i++) {
    if (!(reference[i] > max - NEGLIGIBLE_LOGIT_GAP)) continue;
    const weight = Math.exp(reference[i] - max);
    totalWeight += weight;
    weightedLogitGaps += weight * (reference[i] - candidate[i]);
  }
  if (!totalWeight) return 0;
  // KL = E[reference - candidate] - logSumExp(reference) + logSumExp(candidate)
  return Math.max(0, weightedLogitGaps / totalWeight - max - Math.log(totalWeight) + logSumExp(candidate));
}

/**
 * Draws random gradients for the logits whose covariance is proportional to the Softmax's Fisher information, F =
 * diag(p) - p·pᵀ. A small logit error e causes a KL divergence of eᵀ·F·e / 2. Backpropagating these gradients therefore
 * estimates how much divergence each layer's error causes.
 */
function sampleFisherGradients(tensor: OutputTensor, randomSign: () => number): Float32Array {
  const gradients: OutputTensor = { ...tensor, values: new Float32Array(tensor.values.length) };
  const logitRows = splitByPosition(tensor);
  // `relativeErrorPerNat` converts a KL divergence to the unit of the other tasks' errors, which is noise / signal.
  const scale = Math.sqrt(TOKEN_DEFAULTS.relativeErrorPerNat / 2 / logitRows.length);
  for (const [position, gradient] of splitByPosition(gradients).entries()) {
    const logNormalizer = logSumExp(logitRows[position]);
    const sqrtProbabilities = logitRows[position].map((logit) =>
      logit - logNormalizer > -NEGLIGIBLE_LOGIT_GAP ? Math.exp((logit - logNormalizer) / 2) : 0,
    );
    // With v = ±√p, the vector v - p·sum(v) has covariance F.
    let total = 0;
    for (let i = 0; i < gradient.length; i++) {
      gradient[i] = sqrtProbabilities[i] === 0 ? 0 : scale * sqrtProbabilities[i] * randomSign();
      total += gradient[i];
    }
    for (let i = 0; i < gradient.length; i++) gradient[i] -= sqrtProbabilities[i] * sqrtProbabilities[i] * total;
  }
  return gradients.values;
}

/** A *head* is an output that holds the task's predictions. An *example* is a model's outputs for one input. */
export const tokensTask: Task<{ output: string }> = {
  findHeads: matchEachOutput('next-token logits', ({ graph, examples, isTaskKnown }, name, { isInteger, dims }) => {
    const vocabularySize = dims.at(-1) ?? 0;
    if (isInteger || vocabularySize < 2 || isOutputInUnitRange(examples.slice(0, 1), name)) return undefined;
    const fits =
      isTaskKnown ||
      (dims.length <= 3 && vocabularySize >= MIN_VOCABULARY_SIZE && hasEmbeddingWithRows(graph, vocabularySize));
    // An object means that the output fits. It would describe how to decode the output, but this task needs only the
    // output's name, which `matchEachOutput` adds.
    return fits ? {} : undefined;
  }),
  createEvaluator: ({ output }) => ({
    evaluate(reference, candidate) {
      const candidateRows = splitByPosition(candidate[output]);
      const positions = splitByPosition(reference[output]).map((expected, position) => ({
        expected,
        // A position that the candidate lacks counts as a uniform distribution.
        actual: candidateRows[position] ?? new Float32Array(expected.length),
      }));
      return {
        ...countAgreements(positions.map(({ expected, actual }) => argmax(expected) === argmax(actual))),
        // `distance` is the field for a task's own error measure, summed over the predictions.
        distance: sum(positions.map(({ expected, actual }) => klDivergence(expected, actual))),
      };
    },
    aggregate(results) {
      const positionCount = sum(results.map(({ comparedCount }) => comparedCount));
      return { divergence: sum(results.map(({ distance = 0 }) => distance)) / (positionCount || 1) };
    },
    visualize: (example) => ({ tokens: splitByPosition(example[output]).map(argmax) }),
    outputGradients: (example, randomSign) => ({ [output]: sampleFisherGradients(example[output], randomSign) }),
  }),
};
