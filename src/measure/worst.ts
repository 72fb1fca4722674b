import type { WorstSample } from '../api/measures.js';
import { decibels, sum } from '../support/math.js';
import type { Tally } from './fidelity.js';

/** Those whose top class changed come first, then the rest by their share of the error. */
export function worstSamples(tally: Tally, count = 8): WorstSample[] {
  const scored = [...tally.outputs.values()].flatMap((list) => {
    const total = sum(list.map(({ signal }) => signal)) || 1;
    return list.map((entry) => ({
      entry,
      flipped: Number(entry.scores?.wanted !== entry.scores?.got),
      share: entry.noise / total,
    }));
  });
  const worst = new Map<string, WorstSample>();
  for (const { entry } of scored.sort((a, b) => b.flipped - a.flipped || b.share - a.share)) {
    const { sample, signal, noise, cosine, scores } = entry;
    if (worst.size === count || worst.has(sample)) continue;
    worst.set(sample, {
      sample,
      sqnr: decibels(signal, noise),
      cosine,
      fp32Class: scores?.wanted ?? null,
      int8Class: scores?.got ?? null,
    });
  }
  return [...worst.values()];
}
