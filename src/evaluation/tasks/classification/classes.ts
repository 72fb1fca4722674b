/** The `classes` task: single-label classification. Agreement is the share of top-1 classes that match the FP32 model's. */

import type { TaskAgreement } from '../../../common/api/measures.js';
import { meanAndVariance, quantile } from '../../../common/math.js';
import { argmax, isOutputInUnitRange, isSingleVector, TableView } from '../columns.js';
import {
  countAgreements,
  type ExampleOutputs,
  type ExampleResult,
  matchEachOutput,
  type OutputTensor,
  type Task,
  type TaskContext,
} from '../task.js';

/**
 * How classes are obtained from an output:
 * - `'index'`: its values are class indices.
 * - a number: it is one binary score, and this is the threshold.
 * - `'one row'`: the class is the argmax of all its values.
 * - `'rows'`: each row has a class, which is the argmax along the last axis.
 */
type ClassDecoding = 'index' | number | 'one row' | 'rows';

/**
 * A *head* is one set of a model's predictions. Its *layout* names the output that holds them, and says how to read
 * that output.
 */
export interface ClassificationLayout {
  output: string;
  decoding: ClassDecoding;
}

/**
 * A vector of at least this length could also be an embedding or a forecast, so `hasDistinctTopScore` tests its values.
 */
const MIN_AMBIGUOUS_LENGTH = 64;
/** The fewest inputs on which `hasDistinctTopScore` tests the values. With fewer, any vector passes. */
const MIN_EXAMPLES_TO_TEST = 4;

/** Returns whether the top score usually stands out more than the maximum of as many Gaussian values would. */
function hasDistinctTopScore(examples: readonly ExampleOutputs[], name: string): boolean {
  const { length } = examples[0][name].values;
  if (length < MIN_AMBIGUOUS_LENGTH || examples.length < MIN_EXAMPLES_TO_TEST) return true;
  const topZScores = examples.map((example) => {
    const { values } = example[name];
    const { mean, variance } = meanAndVariance(values);
    return (values[argmax(values)] - mean) / Math.sqrt(variance) || 0;
  });
  const gaussianMaximum = Math.sqrt(2 * Math.log(length));
  return quantile(topZScores, 0.5) > gaussianMaximum;
}

/** Flags the agreement as uninformative if FP32 always predicts one class, which any constant model would match. */
function flagConstantPredictions(results: readonly ExampleResult[]): Partial<TaskAgreement> {
  const predicted = results.flatMap(({ referenceClasses: classes = [] }) => classes);
  const isConstant = predicted.length > 1 && new Set(predicted).size === 1;
  // `doubt` is the public field that says why an agreement is unreliable.
  return isConstant ? { doubt: 'FP32 gives the same class for every sample' } : {};
}

/**
 * Returns how to decode an output as classes, or undefined if it does not look like a classifier's. `isTaskKnown` means
 * that a flag, a config, a name or an operator indicates the task.
 */
function inferDecoding(
  { examples, isTaskKnown }: TaskContext,
  name: string,
  tensor: OutputTensor,
): ClassDecoding | undefined {
  if (tensor.isInteger) return tensor.dims.length < 3 || isTaskKnown ? 'index' : undefined;
  if (tensor.values.length === 1) {
    // The threshold is 0.5 for a probability, and 0 for a logit.
    if (isOutputInUnitRange(examples, name)) return 0.5;
    return isTaskKnown ? 0 : undefined;
  }
  if (isSingleVector(tensor)) return isTaskKnown || hasDistinctTopScore(examples, name) ? 'one row' : undefined;
  return tensor.dims.length === 2 || isTaskKnown ? 'rows' : undefined;
}

function decodeClasses(tensor: OutputTensor, decoding: ClassDecoding): number[] {
  if (decoding === 'index') return [...tensor.values];
  if (decoding === 'one row') return [argmax(tensor.values)];
  if (decoding === 'rows') return [...new TableView(tensor, -1).argmaxPerRow()];
  const threshold = decoding;
  return [Number(tensor.values[0] > threshold)];
}

export const classesTask: Task<ClassificationLayout> = {
  // Each output that can be decoded as classes is one head. 'class scores' describes the output's role to the user.
  findHeads: matchEachOutput('class scores', (context, name, tensor) => {
    const decoding = inferDecoding(context, name, tensor);
    return decoding === undefined ? undefined : { decoding };
  }),
  createEvaluator: ({ output, decoding }) => ({
    evaluate(reference, candidate) {
      const referenceClasses = decodeClasses(reference[output], decoding);
      const candidateClasses = decodeClasses(candidate[output], decoding);
      const agreements = referenceClasses.map((referenceClass, i) => referenceClass === candidateClasses[i]);
      return { ...countAgreements(agreements), referenceClasses };
    },
    aggregate: flagConstantPredictions,
    visualize: (example) => ({ classes: decodeClasses(example[output], decoding) }),
  }),
};
