import { sum } from '../../../common/math.js';
import { argmax, holdsProbabilities } from '../columns.js';
import { hasEmbeddingWithRows } from '../output-activation.js';
import { countAgreements, listUnpaddedPositions, matchEachOutput, type OutputTensor, type Task } from '../task.js';

/** No set of tags is this large. */
const LEAST_VOCABULARY = 256;
/** A divergence changes about as many top tokens as this share of it would, were it a relative error. */
const ERROR_PER_NAT = 0.5;

function rowsOf(output: OutputTensor): Float32Array[] {
  const width = output.dims.at(-1) ?? 1;
  return listUnpaddedPositions(output, output.values.length / width).map((at) =>
    output.values.subarray(at * width, (at + 1) * width),
  );
}

/** The logarithm of the Softmax's denominator. */
function logTotal(logits: Float32Array): number {
  const top = logits[argmax(logits)];
  let total = 0;
  for (let i = 0; i < logits.length; i++) if (logits[i] > top - NEGLIGIBLE) total += Math.exp(logits[i] - top);
  return top + Math.log(total);
}

/** A token this far below the top, in nats, adds nothing to a sum. Most of a vocabulary does, and is passed over. */
const NEGLIGIBLE = 20;

/** Kullback-Leibler, in nats. */
function divergence(want: Float32Array, got: Float32Array): number {
  const top = want[argmax(want)];
  let total = 0;
  let gaps = 0;
  for (let i = 0; i < want.length; i++) {
    if (!(want[i] > top - NEGLIGIBLE)) continue;
    const share = Math.exp(want[i] - top);
    total += share;
    gaps += share * (want[i] - got[i]);
  }
  return total ? Math.max(0, gaps / total - top - Math.log(total) + logTotal(got)) : 0;
}

/** Their covariance is the Softmax's Fisher information, by which a small error in the logits makes a divergence. */
function seedsOf(output: OutputTensor, sign: () => number): Float32Array {
  const seeds: OutputTensor = { ...output, values: new Float32Array(output.values.length) };
  const rows = rowsOf(output);
  const weight = Math.sqrt(ERROR_PER_NAT / 2 / rows.length);
  for (const [at, row] of rowsOf(seeds).entries()) {
    const total = logTotal(rows[at]);
    const roots = rows[at].map((logit) => (logit - total > -NEGLIGIBLE ? Math.exp((logit - total) / 2) : 0));
    let mean = 0;
    for (let i = 0; i < row.length; i++) {
      row[i] = roots[i] && weight * roots[i] * sign();
      mean += row[i];
    }
    for (let i = 0; i < row.length; i++) row[i] -= roots[i] * roots[i] * mean;
  }
  return seeds.values;
}

/** Logits over a vocabulary: the same top token at each position, and the mean divergence. */
export const tokensTask: Task<{ output: string }> = {
  findHeads: matchEachOutput('next-token logits', ({ graph, examples, hasEvidence }, name, { integer, dims }) => {
    const width = dims.at(-1) ?? 0;
    if (integer || width < 2 || holdsProbabilities(examples.slice(0, 1), name)) return undefined;
    return (hasEvidence || (dims.length <= 3 && width >= LEAST_VOCABULARY && hasEmbeddingWithRows(graph, width))) && {};
  }),
  createEvaluator: ({ output }) => ({
    evaluate(want, got) {
      const [ours, theirs] = [want, got].map((example) => rowsOf(example[output]));
      const paired = ours.map((row, at) => [row, theirs[at] ?? row.map(() => 0)]);
      const distance = sum(paired.map(([a, b]) => divergence(a, b)));
      return { ...countAgreements(paired.map(([a, b]) => argmax(a) === argmax(b))), distance };
    },
    aggregate: (verdicts) => ({
      divergence:
        sum(verdicts.map(({ distance = 0 }) => distance)) / (sum(verdicts.map(({ compared }) => compared)) || 1),
    }),
    visualize: (example) => ({ tokens: rowsOf(example[output]).map(argmax) }),
    outputGradients: (example, sign) => ({ [output]: seedsOf(example[output], sign) }),
  }),
};
