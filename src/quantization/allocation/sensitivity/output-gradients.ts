/**
 * Draws the random gradients that the sensitivity analysis backpropagates from a model's outputs.
 *
 * Each output value gets a random sign times √weight, where the weight says how much a squared error in that value
 * counts. The weights divide by the outputs' signal, so the squared gradients that arrive at a tensor measure a
 * *relative* error.
 *
 * An output may hold several kinds of values in different columns, such as a detector's boxes and scores. Each such
 * *column group* is normalized separately, and all groups count equally.
 */
import type { NamedTensors } from '../../../backends/runtime/session.js';
import { sum } from '../../../common/math.js';
import { once } from '../../../common/once.js';
import { type ColumnGroups, createGroupLookup, SINGLE_GROUP } from '../../../evaluation/fidelity/column-groups.js';
import { computeSeriesWeights } from '../../../evaluation/fidelity/time-series.js';
import type { OutputSchema } from '../../../evaluation/output-schema/output-schema.js';
import type { ExampleOutputs, OutputTensor } from '../../../evaluation/tasks/task.js';
import { createHeadEvaluator } from '../../../evaluation/tasks/tasks.js';
import { findHighestMaskValue } from '../../../ir/graph/masking.js';
import { OUTPUT_WEIGHTING } from '../defaults.js';

/** Returns the weight of a squared error in one value of an output, by the value's flat index. */
type ErrorWeights = (valueIndex: number) => number;

/**
 * How much each value of an output matters to the task, such as a box by how near it is to a detection. Undefined means
 * 1 for all.
 */
type Relevance = Float32Array | undefined;

/**
 * Returns each column group's signal energy over all samples. For probabilities, that follows the mass of the rarer
 * outcome. For other values it is their squared deviation from their mean, so that a constant offset does not count as
 * signal.
 */
function computeGroupSignals(
  outputs: readonly OutputTensor[],
  relevances: readonly Relevance[],
  groups: ColumnGroups,
): number[] {
  const totals = groups.isGroupInUnitRange.map(() => ({ count: 0, valueSum: 0, squareSum: 0 }));
  for (const [sampleIndex, { dims, values }] of outputs.entries()) {
    const findGroup = createGroupLookup(groups, dims);
    // Mask values, such as the -1e9 of a forbidden class, are not signal.
    const highestMaskValue = findHighestMaskValue(values);
    for (let i = 0; i < values.length; i++) {
      if (!(values[i] > highestMaskValue && Number.isFinite(values[i]))) continue;
      const total = totals[findGroup(i)];
      const relevance = relevances[sampleIndex]?.[i] ?? 1;
      total.count += relevance;
      total.valueSum += relevance * values[i];
      total.squareSum += relevance * values[i] ** 2;
    }
  }
  return totals.map(({ count, valueSum, squareSum }, group) =>
    groups.isGroupInUnitRange[group]
      ? Math.min(valueSum, count - valueSum) / OUTPUT_WEIGHTING.probabilityErrorWeight
      : Math.max(squareSum - valueSum ** 2 / count, OUTPUT_WEIGHTING.minSignalFraction * squareSum),
  );
}

/**
 * Returns a function that gives the error weights of one output on each sample. A probability's squared error is also
 * divided by its variance p·(1 - p), as in the second-order approximation of the KL divergence.
 *
 * @param outputs The output's FP32 values on each sample.
 */
function createErrorWeighting(
  outputs: readonly OutputTensor[],
  relevances: readonly Relevance[],
  groups: ColumnGroups,
): (sampleIndex: number) => ErrorWeights {
  // A forecaster's time series can differ widely in scale, so each is normalized by itself.
  const { timeSeries: series } = groups;
  if (series) {
    const valueCount = sum(outputs.map(({ values }) => values.length));
    return (sampleIndex) => {
      const weights = computeSeriesWeights(outputs[sampleIndex], series);
      return (valueIndex) => weights[valueIndex] / valueCount;
    };
  }

  const signals = computeGroupSignals(outputs, relevances, groups);
  return (sampleIndex) => {
    const { dims, values } = outputs[sampleIndex];
    const findGroup = createGroupLookup(groups, dims);
    return (valueIndex) => {
      const group = findGroup(valueIndex);
      const value = values[valueIndex];
      const variance = groups.isGroupInUnitRange[group]
        ? Math.max(0, value * (1 - value)) + OUTPUT_WEIGHTING.probabilityVarianceEpsilon
        : 1;
      const relevance = relevances[sampleIndex]?.[valueIndex] ?? 1;
      return signals[group] > 0 ? relevance / (variance * signals[group]) : 0;
    };
  };
}

/**
 * The linear congruential generator of Numerical Recipes. Its high bits are the most random, so one of them gives the
 * sign.
 */
const LCG = { multiplier: 1664525, increment: 1013904223, signBit: 0x40000000 };

/** Returns a generator of random signs, +1 or -1. Its seed is fixed, so that the analysis is reproducible. */
function createSignGenerator(): () => number {
  let state = 1;
  return () => {
    state = Math.imul(state, LCG.multiplier) + LCG.increment;
    return state & LCG.signBit ? 1 : -1;
  };
}

/**
 * Returns a function that draws the gradients of the named outputs for one sample, by output name. Summed over all
 * samples, the squared gradients at a tensor are what noise of variance 1 there adds to the outputs' relative error.
 *
 * @param examples The FP32 outputs of each sample.
 * @param canBeProbability Says whether the graph computes an output as a probability. Values in 0..1 do not prove that,
 *   since an image has them too.
 */
export function createOutputGradientSampler(
  examples: readonly ExampleOutputs[],
  outputNames: readonly string[],
  { canBeProbability, schema }: { canBeProbability: (name: string) => boolean; schema: OutputSchema },
): (sampleIndex: number) => NamedTensors {
  const taskEvaluators = schema.heads.map(createHeadEvaluator);
  const relevanceBySample = examples.map(
    (example): Record<string, Relevance> =>
      Object.assign({}, ...taskEvaluators.map((evaluator) => evaluator.relevance?.(example))),
  );
  const outputs = outputNames.map((name) => {
    const schemaGroups = schema.columnGroups[name] ?? SINGLE_GROUP;
    const isGroupInUnitRange = schemaGroups.isGroupInUnitRange.map(
      (inUnitRange) => inUnitRange && canBeProbability(name),
    );
    const groups = { ...schemaGroups, isGroupInUnitRange: isGroupInUnitRange };
    const tensors = examples.map((example) => example[name]);
    const relevances = relevanceBySample.map((relevanceByOutput) => relevanceByOutput[name]);
    // The weighting is computed on first use, because an output whose task supplies its gradients never needs it.
    return { name, groups, getWeighting: once(() => createErrorWeighting(tensors, relevances, groups)) };
  });
  const groupCount = sum(outputs.map(({ groups }) => groups.isGroupInUnitRange.length));
  const randomSign = createSignGenerator();

  return (sampleIndex) => {
    const example = examples[sampleIndex];
    // A task may supply gradients that match its metric, as next-token prediction does for the KL divergence.
    const taskGradients: Record<string, Float32Array | undefined> = Object.assign(
      {},
      ...taskEvaluators.map(({ outputGradients }) => outputGradients?.(example, randomSign)),
    );
    const entries = outputs.map(({ name, getWeighting }) => {
      const { dims, values } = example[name];
      let data = taskGradients[name]?.map((gradient) => gradient / Math.sqrt(examples.length * groupCount));
      if (!data) {
        const getWeight = getWeighting()(sampleIndex);
        data = values.map((_, valueIndex) => randomSign() * Math.sqrt(getWeight(valueIndex) / groupCount));
      }
      return [name, { type: 'float32', dims, data }];
    });
    return Object.fromEntries(entries);
  };
}
