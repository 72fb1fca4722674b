import type { WorstSample } from '../api/measures.js';
import { decibels, sum } from '../support/math.js';
import type { Tally } from './fidelity.js';

/** Those with the most changed answers come first, then the rest by their share of the error. */
export function worstSamples(tally: Tally, count = 8): WorstSample[] {
  const counted = new Set(tally.parts().map(({ output }) => output));
  const agrees = tally.answers().agreement !== null;
  const scored = [...tally.outputs]
    .filter(([name]) => counted.has(name))
    .flatMap(([, list]) => {
      const totals = list[0].signal.map((_, part) => sum(list.map(({ signal }) => signal[part])) || 1);
      return list.map((entry, index) => ({
        entry,
        flipped: agrees ? sum(tally.judged[index].verdicts.map(({ agreed, outOf }) => outOf - agreed)) : 0,
        share: sum(entry.noise.map((noise, part) => noise / totals[part])),
      }));
    });
  const worst = new Map<string, WorstSample>();
  for (const { entry } of scored.sort((a, b) => b.flipped - a.flipped || b.share - a.share)) {
    const { sample, signal, noise, cosine, scores } = entry;
    if (worst.size === count || worst.has(sample)) continue;
    worst.set(sample, {
      sample,
      sqnr: Math.min(...signal.map((energy, part) => decibels(energy, noise[part]))),
      cosine,
      fp32Class: scores?.wanted ?? null,
      int8Class: scores?.got ?? null,
    });
  }
  return [...worst.values()];
}
