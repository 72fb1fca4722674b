import type { WorstSample } from '../../common/api/measures.js';
import { decibels, sum } from '../../common/math.js';
import type { MetricAccumulator } from './metric-accumulator.js';

interface Scored {
  shown: WorstSample;
  flipped: number;
  answered: number;
  share: number;
}

const byAnswers = (a: Scored, b: Scored): number => b.flipped - a.flipped || b.answered - a.answered;

/** Those with the most changed answers come first, then those with any answer, each kind from the lowest SQNR up. */
export function findWorstSamples(tally: MetricAccumulator, count = 8): WorstSample[] {
  const counted = new Set(tally.groupEnergies().map(({ output }) => output));
  const counts = tally.use.heads.map(({ kind }) => kind !== 'images');
  const scored = [...tally.outputs]
    .filter(([name]) => counted.has(name))
    .flatMap(([, list]) => {
      const totals = list[0].signal.map((_, part) => sum(list.map(({ signal }) => signal[part])) || 1);
      return list.map(({ sample, signal, noise, cosine, scores }, index): Scored => {
        const verdicts = tally.evaluatedExamples[index].results.filter((_, answer) => counts[answer]);
        const sqnr = Math.min(...signal.map((energy, part) => decibels(energy, noise[part])));
        return {
          shown: {
            sample,
            sqnr,
            cosine,
            fp32Class: scores?.referenceTop ?? null,
            int8Class: scores?.candidateTop ?? null,
          },
          flipped: sum(verdicts.map(({ agreed, compared }) => compared - agreed)),
          answered: Number(verdicts.some(({ compared }) => compared > 0)),
          share: sum(noise.map((energy, part) => energy / totals[part])),
        };
      });
    });
  // They are picked by their share of the error, since a sample with next to no signal has a low SQNR and no fault.
  const worst = new Map<string, Scored>();
  for (const entry of scored.sort((a, b) => byAnswers(a, b) || b.share - a.share))
    if (worst.size < count && !worst.has(entry.shown.sample)) worst.set(entry.shown.sample, entry);
  return [...worst.values()].sort((a, b) => byAnswers(a, b) || a.shown.sqnr - b.shown.sqnr).map(({ shown }) => shown);
}
