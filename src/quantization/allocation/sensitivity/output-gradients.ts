import type { Feed } from '../../../backends/runtime/session.js';
import { sum } from '../../../common/math.js';
import { once } from '../../../common/once.js';
import { type ColumnGroups, createGroupLookup, SINGLE_GROUP } from '../../../evaluation/fidelity/column-groups.js';
import { computeSeriesWeights } from '../../../evaluation/fidelity/time-series.js';
import type { OutputSchema } from '../../../evaluation/output-schema/output-schema.js';
import type { Example, OutputTensor } from '../../../evaluation/tasks/task.js';
import { createHeadEvaluator } from '../../../evaluation/tasks/tasks.js';
import { findHighestMaskValue } from '../../../ir/graph/masking.js';

/** Keeps the weight of a probability that is all but 0 or 1 finite. */
const LEAST_VARIANCE = 1e-4;
/** Puts a probability's error, which is then its logit's, on about the footing of a relative one. */
const LOGIT_ERROR_SHARE = 1 / 8;

/** For each value of one output on one run, how much a squared error in it counts. */
type Weigher = (run: number) => (index: number) => number;

/**
 * A probability's error counts against its own variance, so that the cells near a threshold count most. Any other value's
 * counts against how far its part varies, which leaves out any constant offset.
 */
function weigherFor(
  outputs: readonly OutputTensor[],
  relevance: readonly (Float32Array | undefined)[],
  parts: ColumnGroups,
): Weigher {
  const { series } = parts;
  if (series) {
    const count = sum(outputs.map(({ values }) => values.length));
    return (run) => {
      const weights = computeSeriesWeights(outputs[run], series);
      return (index) => weights[index] / count;
    };
  }
  const totals = parts.isProbabilityGroup.map(() => ({ count: 0, sum: 0, squares: 0 }));
  for (const [run, { dims, values }] of outputs.entries()) {
    const partAt = createGroupLookup(parts, dims);
    const masked = findHighestMaskValue(values);
    for (let i = 0; i < values.length; i++) {
      if (!(values[i] > masked && Number.isFinite(values[i]))) continue;
      const total = totals[partAt(i)];
      const share = relevance[run]?.[i] ?? 1;
      total.count += share;
      total.sum += share * values[i];
      total.squares += share * values[i] ** 2;
    }
  }
  const signals = totals.map(({ count, sum, squares }, part) =>
    parts.isProbabilityGroup[part]
      ? Math.min(sum, count - sum) / LOGIT_ERROR_SHARE
      : Math.max(squares - sum ** 2 / count, 1e-4 * squares),
  );
  return (run) => {
    const { dims, values } = outputs[run];
    const partAt = createGroupLookup(parts, dims);
    return (index) => {
      const part = partAt(index);
      const variance = parts.isProbabilityGroup[part]
        ? Math.max(0, values[index] * (1 - values[index])) + LEAST_VARIANCE
        : 1;
      return signals[part] > 0 ? (relevance[run]?.[index] ?? 1) / (variance * signals[part]) : 0;
    };
  };
}

/**
 * Random gradients for the outputs of each run. Summed over the runs, the squares of what they become at a tensor tell
 * how much an error there adds to the outputs' relative error.
 */
export function createOutputGradientSampler(
  runs: readonly Example[],
  names: readonly string[],
  { isProbable, use }: { isProbable: (name: string) => boolean; use: OutputSchema },
): (run: number) => Feed {
  const all = names.map((name) => {
    const parts = use.columnGroups[name] ?? SINGLE_GROUP;
    // A picture lies in 0..1 too.
    return {
      name,
      parts: { ...parts, isProbabilityGroup: parts.isProbabilityGroup.map((bounded) => bounded && isProbable(name)) },
    };
  });
  const partCount = sum(all.map(({ parts }) => parts.isProbabilityGroup.length));
  const judgings = use.heads.map(createHeadEvaluator);
  const relevance = runs.map(
    (example): Record<string, Float32Array> => Object.assign({}, ...judgings.map((own) => own.relevance?.(example))),
  );
  const weighers = all.map(({ name, parts }) => {
    const [outputs, shares] = [runs.map((example) => example[name]), relevance.map((own) => own[name])];
    return { name, weigh: once(() => weigherFor(outputs, shares, parts)) };
  });
  let state = 1;
  const sign = (): number => {
    state = Math.imul(state, 1664525) + 1013904223;
    return state & 0x40000000 ? 1 : -1;
  };
  return (run) => {
    const own: Record<string, Float32Array> = Object.assign(
      {},
      ...judgings.map(({ outputGradients: seeds }) => seeds?.(runs[run], sign)),
    );
    const entries = weighers.map(({ name, weigh }) => {
      const output = runs[run][name];
      const weighed = (weightAt: ReturnType<Weigher>): Float32Array =>
        output.values.map((_, index) => sign() * Math.sqrt(weightAt(index) / partCount));
      const data = own[name]?.map((seed) => seed / Math.sqrt(runs.length * partCount)) ?? weighed(weigh()(run));
      return [name, { type: 'float32', dims: output.dims, data }];
    });
    return Object.fromEntries(entries);
  };
}
