import { sum } from '../../common/math.js';
import { findHighestMaskValue } from '../../ir/graph/masking.js';
import { argmax } from '../tasks/columns.js';
import type { OutputTensor } from '../tasks/task.js';
import { type ColumnGroups, createGroupLookup } from './column-groups.js';
import { computeSeriesErrors } from './time-series.js';

/** One output on one example. */
export interface OutputComparison {
  sample: string;
  /** For each of the output's parts. */
  signal: number[];
  noise: number[];
  cosine: number;
  /** Where the output is series: the relative error of each. */
  series?: number[];
  scores?: { classes: number; referenceTop: number; candidateTop: number; referenceTopRank: number };
}

export function compareOutput(
  sample: string,
  output: OutputTensor,
  got: Float32Array,
  parts: ColumnGroups,
  areScores: boolean,
): OutputComparison {
  const { values: want, dims } = output;
  const [signal, noise] = [0, 1].map(() => new Float64Array(parts.isProbabilityGroup.length));
  const partAt = createGroupLookup(parts, dims);
  const masked = findHighestMaskValue(want);
  let energy = 0;
  let dot = 0;
  // Where a result has another length, as a list of detections may, the missing part counts as zeros.
  for (let i = 0; i < Math.max(want.length, got.length); i++) {
    const a = i < want.length ? want[i] : 0;
    const b = i < got.length ? got[i] : 0;
    if (!Number.isFinite(a) || (a <= masked && b <= masked / 2)) continue;
    const part = partAt(i);
    signal[part] += a * a;
    noise[part] += (a - b) * (a - b);
    energy += b * b;
    dot += a * b;
  }
  const series = parts.series && computeSeriesErrors(output, got, parts.series);
  const totals = { sample, signal: [...signal], noise: [...noise], series };
  const cosine = sum(totals.noise) === 0 ? 1 : dot / Math.sqrt(sum(totals.signal) * energy) || 0;
  if (!areScores) return { ...totals, cosine };
  const referenceTop = argmax(want);
  const referenceTopRank = got.filter(
    (score, i) => !(score < got[referenceTop] || (score === got[referenceTop] && i >= referenceTop)),
  ).length;
  return {
    ...totals,
    cosine,
    scores: { classes: want.length, referenceTop, candidateTop: argmax(got), referenceTopRank },
  };
}
