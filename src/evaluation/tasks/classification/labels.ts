import { argmax, holdsProbabilities, isSingleVector, sigmoid } from '../columns.js';
import { countAgreements, matchEachOutput, type OutputTensor, type Task } from '../task.js';

export interface MultiLabelLayout {
  output: string;
  logits: boolean;
}

const THRESHOLD = 0.5;
/** Two scores within this share of the range of a sample's scores are tied, though the threshold lies between them. */
const TIED_SHARE_OF_RANGE = 0.01;
/** The results of a Softmax sum to 1 within this. */
const SUM_TOLERANCE = 0.01;
/** Most labels are absent from any one sample, and score below this. */
const IDLE = 0.1;

function scoresIn({ values }: OutputTensor, logits: boolean): Float32Array {
  return logits ? values.map(sigmoid) : values;
}

/** Several labels at once: those that either model gives, the other must give too. */
export const labelsTask: Task<MultiLabelLayout> = {
  findHeads: matchEachOutput('label scores', ({ examples, hasEvidence }, name, first) => {
    if (first.integer || !isSingleVector(first)) return undefined;
    const bounded = holdsProbabilities(examples, name);
    if (hasEvidence) return { logits: !bounded };
    const sums = examples.map((example) => example[name].values.reduce((a, b) => a + b, 0));
    const mostlyIdle = examples.every((example) => example[name].values.toSorted()[first.values.length >> 1] < IDLE);
    // Pooled features are small and sparse too, and would leave nothing to judge.
    const givesSome = examples.some((example) => example[name].values.some((score) => score >= THRESHOLD));
    return (
      bounded &&
      mostlyIdle &&
      givesSome &&
      sums.some((total) => Math.abs(total - 1) > SUM_TOLERANCE) && { logits: false }
    );
  }),
  createEvaluator: ({ output, logits }) => ({
    evaluate(want, got) {
      const [ours, theirs] = [want, got].map((example) => scoresIn(example[output], logits));
      const given = [...ours.keys()].filter((label) => ours[label] >= THRESHOLD || theirs[label] >= THRESHOLD);
      const margin = TIED_SHARE_OF_RANGE * (ours[argmax(ours)] - ours.reduce((a, b) => Math.min(a, b)));
      const isShared = (label: number): boolean =>
        Math.min(ours[label], theirs[label]) >= THRESHOLD || Math.abs(ours[label] - theirs[label]) < margin;
      return countAgreements(given.map(isShared));
    },
    visualize(example) {
      const scores = scoresIn(example[output], logits);
      const given = [...scores.keys()].filter((label) => scores[label] >= THRESHOLD);
      return { classes: given.sort((a, b) => scores[b] - scores[a]) };
    },
  }),
};
