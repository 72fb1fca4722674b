/**
 * Picks the inputs on which a quantized model differs most from FP32, for the user to inspect.
 *
 * An *input*, a *sample* and an *example* all mean one item of a batch here. The *reference* is the FP32 model, and the
 * *candidate* is the quantized one.
 */

import type { WorstSample } from '../../common/api/measures.js';
import { decibels, sum } from '../../common/math.js';
import type { MetricAccumulator } from './metric-accumulator.js';

/** How badly one output did on one input. */
interface SampleScore {
  summary: WorstSample;
  changedPredictionCount: number;
  hasPredictions: boolean;
  /**
   * The input's noise divided by the output's signal over all inputs, summed over the output's groups of columns (such
   * as boxes and scores) that are measured separately.
   */
  errorContribution: number;
}

/** Sorts inputs with more changed predictions first, and then those that have any prediction. */
const compareByPredictions = (a: SampleScore, b: SampleScore): number =>
  b.changedPredictionCount - a.changedPredictionCount || Number(b.hasPredictions) - Number(a.hasPredictions);

/** Scores each input once for each output that counts toward the model's error. */
function scoreSamples(metrics: MetricAccumulator): SampleScore[] {
  // `groupEnergies` lists the signal and noise energy of each group of columns, of only the outputs that count.
  const measuredOutputs = new Set(metrics.groupEnergies().map(({ output }) => output));
  // A head is one set of the model's predictions. The results of an image-to-image head ('images') hold the terms of a
  // PSNR, and not counts of predictions.
  const headCountsPredictions = metrics.schema.heads.map(({ kind }) => kind !== 'images');
  return [...metrics.comparisonsByOutput]
    .filter(([name]) => measuredOutputs.has(name))
    .flatMap(([, comparisons]) => {
      const totalSignals = comparisons[0].signal.map(
        (_, group) => sum(comparisons.map(({ signal }) => signal[group])) || 1,
      );
      return comparisons.map(({ sample, signal, noise, cosine, topClasses }, index): SampleScore => {
        const results = metrics.evaluatedExamples[index].results.filter((_, head) => headCountsPredictions[head]);
        const sqnr = Math.min(...signal.map((energy, group) => decibels(energy, noise[group])));
        // `fp32Class` and `int8Class` are the public JSON names for the two models' top-1 classes, whatever the
        // candidate's precision.
        const fp32Class = topClasses?.referenceTop ?? null;
        const int8Class = topClasses?.candidateTop ?? null;
        return {
          summary: { sample, sqnr, cosine, fp32Class, int8Class },
          changedPredictionCount: sum(results.map(({ agreedCount, comparedCount }) => comparedCount - agreedCount)),
          hasPredictions: results.some(({ comparedCount }) => comparedCount > 0),
          errorContribution: sum(noise.map((energy, group) => energy / totalSignals[group])),
        };
      });
    });
}

/**
 * Selects up to `maxCount` inputs by `compareByPredictions`, and then by their contribution to the total error. In the
 * returned list, the second sort key is the SQNR instead, lowest first.
 */
export function findWorstSamples(metrics: MetricAccumulator, maxCount = 8): WorstSample[] {
  // Ties are ranked by the contribution to the total error, and not by SQNR: an input with almost no signal has a low
  // SQNR although its error is harmless.
  const ranked = scoreSamples(metrics).sort(
    (a, b) => compareByPredictions(a, b) || b.errorContribution - a.errorContribution,
  );
  const worstByName = new Map<string, SampleScore>();
  for (const score of ranked) {
    const name = score.summary.sample;
    if (worstByName.size < maxCount && !worstByName.has(name)) worstByName.set(name, score);
  }
  return [...worstByName.values()]
    .sort((a, b) => compareByPredictions(a, b) || a.summary.sqnr - b.summary.sqnr)
    .map(({ summary }) => summary);
}
