import type { TaskAgreement } from '../../../common/api/measures.js';
import { meanAndVariance, quantile } from '../../../common/math.js';
import { argmax, holdsProbabilities, isSingleVector, RowView } from '../columns.js';
import {
  countAgreements,
  type Example,
  type ExampleResult,
  matchEachOutput,
  type OutputTensor,
  type Task,
  type TaskContext,
} from '../task.js';

export interface ClassificationLayout {
  output: string;
  /** How a class is read: as it stands, as a lone score against this threshold, or as the top of each row. */
  decoding: 'index' | number | 'one row' | 'rows';
}

/** A vector this wide may as well be an embedding or a forecast. This many examples can tell. */
const WIDE = { values: 64, examples: 4 };

/** Whether the top score usually stands further out than the largest of so many random numbers would. */
function hasClearTop(examples: readonly Example[], name: string): boolean {
  const { length } = examples[0][name].values;
  if (length < WIDE.values || examples.length < WIDE.examples) return true;
  const leads = examples.map(({ [name]: { values } }) => {
    const { mean, variance } = meanAndVariance(values);
    return (values[argmax(values)] - mean) / Math.sqrt(variance) || 0;
  });
  return quantile(leads, 0.5) > Math.sqrt(2 * Math.log(length));
}

function totalOf(verdicts: readonly ExampleResult[]): Partial<TaskAgreement> {
  const given = verdicts.flatMap(({ classes: own = [] }) => own);
  return given.length > 1 && new Set(given).size === 1 ? { doubt: 'FP32 gives the same class for every sample' } : {};
}

function readingOf(
  { examples, hasEvidence }: TaskContext,
  name: string,
  output: OutputTensor,
): ClassificationLayout['decoding'] | undefined {
  if (output.integer) return output.dims.length < 3 || hasEvidence ? 'index' : undefined;
  if (output.values.length === 1) {
    if (holdsProbabilities(examples, name)) return 0.5;
    return hasEvidence ? 0 : undefined;
  }
  if (isSingleVector(output)) return hasEvidence || hasClearTop(examples, name) ? 'one row' : undefined;
  return output.dims.length === 2 || hasEvidence ? 'rows' : undefined;
}

function classesIn(output: OutputTensor, decoding: ClassificationLayout['decoding']): number[] {
  if (decoding === 'index') return [...output.values];
  if (decoding === 'one row') return [argmax(output.values)];
  return decoding === 'rows' ? [...new RowView(output, -1).argmaxPerRow()] : [Number(output.values[0] > decoding)];
}

/** The same top class. */
export const classesTask: Task<ClassificationLayout> = {
  findHeads: matchEachOutput('class scores', (clues, name, first) => {
    const decoding = readingOf(clues, name, first);
    return decoding !== undefined && { decoding };
  }),
  createEvaluator: ({ output, decoding }) => ({
    evaluate(want, got) {
      const [ours, theirs] = [want, got].map((example) => classesIn(example[output], decoding));
      return { ...countAgreements(ours.map((label, i) => label === theirs[i])), classes: ours };
    },
    aggregate: totalOf,
    visualize: (example) => ({ classes: classesIn(example[output], decoding) }),
  }),
};
