/** Picks the inputs on which a quantized model differs most from FP32, for the user to inspect. */

import type { WorstSample } from '../../common/api/measures.js';
import { decibels, sum } from '../../common/math.js';
import type { MetricAccumulator } from './metric-accumulator.js';

/** How badly one output did on one input. */
interface SampleScore {
  summary: WorstSample;
  changedPredictions: number;
  hasPredictions: boolean;
  /** The input's noise divided by the output's signal over all inputs, summed over the output's groups of columns. */
  errorContribution: number;
}

/** Sorts inputs with more changed predictions first, and then those that have any prediction. */
const compareByPredictions = (a: SampleScore, b: SampleScore): number =>
  b.changedPredictions - a.changedPredictions || Number(b.hasPredictions) - Number(a.hasPredictions);

/** Scores each input once for each output that counts toward the model's error. */
function scoreSamples(metrics: MetricAccumulator): SampleScore[] {
  const measuredOutputs = new Set(metrics.groupEnergies().map(({ output }) => output));
  // The results of an image output hold the terms of a PSNR, and not counts of predictions.
  const headCountsPredictions = metrics.schema.heads.map(({ kind }) => kind !== 'images');
  return [...metrics.comparisonsByOutput]
    .filter(([name]) => measuredOutputs.has(name))
    .flatMap(([, comparisons]) => {
      const totalSignals = comparisons[0].signal.map(
        (_, group) => sum(comparisons.map(({ signal }) => signal[group])) || 1,
      );
      return comparisons.map(({ sample, signal, noise, cosine, topClasses: scores }, index): SampleScore => {
        const results = metrics.evaluatedExamples[index].results.filter((_, head) => headCountsPredictions[head]);
        const sqnr = Math.min(...signal.map((energy, group) => decibels(energy, noise[group])));
        const fp32Class = scores?.referenceTop ?? null;
        const int8Class = scores?.candidateTop ?? null;
        return {
          summary: { sample, sqnr, cosine, fp32Class, int8Class },
          changedPredictions: sum(results.map(({ agreedCount: agreed, comparedCount: compared }) => compared - agreed)),
          hasPredictions: results.some(({ comparedCount: compared }) => compared > 0),
          errorContribution: sum(noise.map((energy, group) => energy / totalSignals[group])),
        };
      });
    });
}

/** Returns up to `count` inputs, ordered by their changed predictions and then from the lowest SQNR up. */
export function findWorstSamples(metrics: MetricAccumulator, count = 8): WorstSample[] {
  // Selection goes by the contribution to the total error, because an input with almost no signal has a low SQNR harmlessly.
  const ranked = scoreSamples(metrics).sort(
    (a, b) => compareByPredictions(a, b) || b.errorContribution - a.errorContribution,
  );
  const worstByName = new Map<string, SampleScore>();
  for (const score of ranked) {
    const name = score.summary.sample;
    if (worstByName.size < count && !worstByName.has(name)) worstByName.set(name, score);
  }
  return [...worstByName.values()]
    .sort((a, b) => compareByPredictions(a, b) || a.summary.sqnr - b.summary.sqnr)
    .map(({ summary }) => summary);
}
