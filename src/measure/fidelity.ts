import type { Fidelity, OutputFidelity } from '../api/measures.js';
import type { Dataset, Sample } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import { asFloats, type TensorData } from '../graph/tensor.js';
import { type Feed, withSessions } from '../runtime/session.js';
import { decibels, sum } from '../support/math.js';

/** One output on one example. */
export interface Comparison {
  sample: string;
  signal: number;
  noise: number;
  cosine: number;
  scores?: { classes: number; wanted: number; got: number; rankOfWanted: number };
}

function topClass(scores: Float32Array): number {
  let best = 0;
  for (let i = 1; i < scores.length; i++) if (scores[i] > scores[best]) best = i;
  return best;
}

function compare(sample: string, want: Float32Array, got: Float32Array, areScores: boolean): Comparison {
  let signal = 0;
  let energy = 0;
  let dot = 0;
  let noise = 0;
  // Where a result has another length, as a list of detections may, the missing part counts as zeros.
  for (let i = 0; i < Math.max(want.length, got.length); i++) {
    const a = i < want.length ? want[i] : 0;
    const b = i < got.length ? got[i] : 0;
    if (!Number.isFinite(a)) continue;
    signal += a * a;
    energy += b * b;
    dot += a * b;
    noise += (a - b) * (a - b);
  }
  const cosine = noise === 0 ? 1 : dot / Math.sqrt(signal * energy) || 0;
  if (!areScores) return { sample, signal, noise, cosine };
  const wanted = topClass(want);
  const rankOfWanted = got.filter(
    (score, i) => !(score < got[wanted] || (score === got[wanted] && i >= wanted)),
  ).length;
  return { sample, signal, noise, cosine, scores: { classes: want.length, wanted, got: topClass(got), rankOfWanted } };
}

function isClassScores({ type, dims }: Pick<TensorData, 'type' | 'dims'>): boolean {
  const perExample = dims.length > 1 ? dims.slice(1) : dims;
  return type.startsWith('float') && perExample.filter((size) => size > 1).length === 1;
}

/** Two models' outputs, compared example by example. */
export class Tally {
  readonly outputs = new Map<string, Comparison[]>();
  samples = 0;

  add({ names, feed }: Sample, want: Feed, got: Feed): void {
    this.samples += names.length;
    const batch = Math.max(...Object.values(feed).map(({ dims }) => (dims.length > 1 ? dims[0] : 1)));
    for (const [name, tensor] of Object.entries(want)) {
      const a = asFloats(tensor);
      const b = asFloats(got[name]);
      const byRow = tensor.dims.length > 1 && tensor.dims[0] === batch && a.length === b.length;
      // One name may stand for a whole batch. With several, any rows past them are repeats.
      const [rows, size] = byRow
        ? [names.length > 1 ? names.length : batch, a.length / batch]
        : [1, Math.max(a.length, b.length)];
      const scores = isClassScores(tensor) && a.length === b.length && (byRow || tensor.dims.length === 1);
      const list = this.outputs.get(name) ?? [];
      this.outputs.set(name, list);
      for (let row = 0; row < rows; row++) {
        const from = row * size;
        const to = (row + 1) * size;
        list.push(compare(names[row] ?? names[0], a.subarray(from, to), b.subarray(from, to), scores));
      }
    }
  }

  /** Error over signal, summed over the outputs, so that each counts alike whatever its scale. */
  get error(): number {
    return sum(this.summary().outputs.map(({ sqnr }) => 10 ** (-sqnr / 10)));
  }

  summary(): Fidelity {
    const outputs = [...this.outputs].map(([name, list]): OutputFidelity => {
      const agreement = (within: number): number | null =>
        list.every(({ scores }) => scores)
          ? (100 * list.filter(({ scores }) => scores && scores.rankOfWanted < within).length) / list.length
          : null;
      return {
        name,
        sqnr: decibels(sum(list.map(({ signal }) => signal)), sum(list.map(({ noise }) => noise))),
        cosine: sum(list.map(({ cosine }) => cosine)) / list.length,
        worstCosine: list.reduce((worst, { cosine }) => Math.min(worst, cosine), 1),
        top1Agreement: agreement(1),
        top5Agreement: agreement(5),
      };
    });
    return { samples: this.samples, outputs };
  }
}

/** Streams the data once through the reference and every other model. */
export function compareModels(reference: Graph, others: readonly Graph[], data: Dataset): Promise<Tally[]> {
  return withSessions([reference, ...others], {}, async ([first, ...rest]) => {
    const tallies = rest.map(() => new Tally());
    for await (const sample of data.stream('Comparing')) {
      const want = await first.run(sample.feed);
      for (const [index, session] of rest.entries()) tallies[index].add(sample, want, await session.run(sample.feed));
    }
    return tallies;
  });
}
