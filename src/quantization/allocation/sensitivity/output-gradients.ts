/**
 * Draws the random gradients that the sensitivity analysis backpropagates from a model's outputs.
 *
 * Each output value gets a random sign times √weight, where the weight says how much a squared error in that value
 * counts. "Weight" never means a layer's weight in this file. The weights divide by the outputs' signal, so the squared
 * gradients that arrive at a tensor measure a *relative* error.
 *
 * An output may hold several kinds of values in different columns, such as a detector's boxes and scores. Each such
 * *column group* is normalized separately, and all groups count equally. The *output schema* lists those groups, and
 * the model's *heads*: the sets of predictions, such as class scores or detections, that its outputs hold.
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
 * A weight from 0 to 1 for each value of an output, which says how much that value affects the predictions. For
 * example, a detector's box coordinates get a weight near 0 if the box's score is far below the confidence threshold.
 * Undefined means that every weight is 1.
 */
type Relevance = Float32Array | undefined;

/** Returns a relevance of 0 for the values of an output's padding tokens, which no caller reads. */
function maskPadding({ values, attentionMask }: OutputTensor): Relevance {
  return (
    attentionMask &&
    values.map((_, index) => Number(attentionMask[Math.floor((index * attentionMask.length) / values.length)] !== 0))
  );
}

/**
 * Returns each column group's signal energy over all samples, by which its squared errors are divided:
 * - For probabilities p, it is min(Σp, Σ(1 - p)) / `probabilityErrorWeight`.
 * - For other values x, it is Σ(x - mean)², so that a constant offset does not count as signal, but at least
 *   `minSignalFraction` · Σx².
 *
 * All sums are weighted by relevance.
 *
 * @param outputs The FP32 values of one output, on each sample.
 * @param groups The output's column groups. Groups with `isGroupInUnitRange` set are treated as probabilities.
 */
function computeGroupSignals(
  outputs: readonly OutputTensor[],
  relevances: readonly Relevance[],
  groups: ColumnGroups,
): number[] {
  const totals = groups.isGroupInUnitRange.map(() => ({ relevanceSum: 0, valueSum: 0, squareSum: 0 }));
  for (const [sampleIndex, { dims, values }] of outputs.entries()) {
    const findGroup = createGroupLookup(groups, dims);
    // Mask values, such as the -1e9 of a forbidden class, are not signal.
    const highestMaskValue = findHighestMaskValue(values);
    for (let i = 0; i < values.length; i++) {
      if (!(values[i] > highestMaskValue && Number.isFinite(values[i]))) continue;
      const total = totals[findGroup(i)];
      const relevance = relevances[sampleIndex]?.[i] ?? 1;
      total.relevanceSum += relevance;
      total.valueSum += relevance * values[i];
      total.squareSum += relevance * values[i] ** 2;
    }
  }
  return totals.map(({ relevanceSum, valueSum, squareSum }, group) =>
    groups.isGroupInUnitRange[group]
      ? Math.min(valueSum, relevanceSum - valueSum) / OUTPUT_WEIGHTING.probabilityErrorWeight
      : Math.max(squareSum - valueSum ** 2 / relevanceSum, OUTPUT_WEIGHTING.minSignalFraction * squareSum),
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
  // A forecaster's time series can differ widely in scale, so each series is weighted by its own signal.
  const { timeSeries } = groups;
  if (timeSeries) {
    const valueCount = sum(outputs.map(({ values }) => values.length));
    return (sampleIndex) => {
      const weights = computeSeriesWeights(outputs[sampleIndex], timeSeries);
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
 * @param outputsBySample The FP32 outputs of each sample.
 * @param canBeProbability Says whether the graph computes an output as a probability. Values in 0..1 do not prove that,
 *   since an image has them too.
 */
export function createOutputGradientSampler(
  outputsBySample: readonly ExampleOutputs[],
  outputNames: readonly string[],
  { canBeProbability, schema }: { canBeProbability: (name: string) => boolean; schema: OutputSchema },
): (sampleIndex: number) => NamedTensors {
  const headEvaluators = schema.heads.map(createHeadEvaluator);
  const relevanceBySample = outputsBySample.map(
    (sampleOutputs): Record<string, Relevance> =>
      Object.assign({}, ...headEvaluators.map((evaluator) => evaluator.relevance?.(sampleOutputs))),
  );
  const outputs = outputNames.map((name) => {
    const schemaGroups = schema.columnGroups[name] ?? SINGLE_GROUP;
    // From here on, only the groups that are probabilities keep this flag.
    const isGroupInUnitRange = schemaGroups.isGroupInUnitRange.map(
      (inUnitRange) => inUnitRange && canBeProbability(name),
    );
    const groups = { ...schemaGroups, isGroupInUnitRange };
    const tensors = outputsBySample.map((sampleOutputs) => sampleOutputs[name]);
    const relevances = relevanceBySample.map(
      (relevanceByOutput, index) => relevanceByOutput[name] ?? maskPadding(tensors[index]),
    );
    // The weighting is computed on first use, because an output whose head supplies its gradients never needs it.
    return { name, groups, getWeighting: once(() => createErrorWeighting(tensors, relevances, groups)) };
  });
  const groupCount = sum(outputs.map(({ groups }) => groups.isGroupInUnitRange.length));
  const randomSign = createSignGenerator();

  return (sampleIndex) => {
    const sampleOutputs = outputsBySample[sampleIndex];
    // A head whose loss is not a squared error may supply its own random gradients. Next-token prediction does so for
    // the KL divergence.
    const headGradients: Record<string, Float32Array | undefined> = Object.assign(
      {},
      ...headEvaluators.map(({ outputGradients }) => outputGradients?.(sampleOutputs, randomSign)),
    );
    const entries = outputs.map(({ name, getWeighting }) => {
      const { dims, values } = sampleOutputs[name];
      let data = headGradients[name]?.map((gradient) => gradient / Math.sqrt(outputsBySample.length * groupCount));
      if (!data) {
        const getWeight = getWeighting()(sampleIndex);
        data = values.map((_, valueIndex) => randomSign() * Math.sqrt(getWeight(valueIndex) / groupCount));
      }
      return [name, { type: 'float32', dims, data }];
    });
    return Object.fromEntries(entries);
  };
}
