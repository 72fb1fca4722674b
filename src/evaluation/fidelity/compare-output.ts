/**
 * Compares one output of a candidate model with the reference's (FP32's) on one input: signal, noise, cosine and top
 * class. Signal and noise are summed separately for each *group* of columns that has a scale of its own, such as a
 * detector's box coordinates and its scores.
 */

import { sum } from '../../common/math.js';
import { findHighestMaskValue } from '../../ir/graph/masking.js';
import { argmax } from '../tasks/columns.js';
import type { OutputTensor } from '../tasks/task.js';
import { type ColumnGroups, createGroupLookup } from './column-groups.js';
import { computeSeriesErrors } from './time-series.js';

/** The top classes of an output that is one vector of class scores. */
interface TopClasses {
  /** The number of classes. */
  classCount: number;
  referenceTop: number;
  candidateTop: number;
  /** The zero-based rank that the candidate gives to the reference's top class. */
  referenceTopRank: number;
}

export interface OutputComparison {
  /** The name of the sample on which both models ran. */
  sample: string;
  /** The sum of the reference's squared values, for each group of columns. */
  signal: number[];
  /** The sum of squared errors, for each group of columns. */
  noise: number[];
  /** The cosine similarity of the two models' values. */
  cosine: number;
  /** The relative squared error of each time series, if the output holds time series. */
  seriesErrors?: number[];
  /** Present if the output is one vector of class scores. */
  topClasses?: TopClasses;
}

function compareTopClasses(reference: Float32Array, candidate: Float32Array): TopClasses {
  const referenceTop = argmax(reference);
  const topScore = candidate[referenceTop];
  // The lower index wins a tie, as in argmax. A NaN counts as ranking ahead.
  const isNotAhead = (score: number, index: number): boolean =>
    score < topScore || (score === topScore && index >= referenceTop);
  const referenceTopRank = candidate.filter((score, index) => !isNotAhead(score, index)).length;
  return { classCount: reference.length, referenceTop, candidateTop: argmax(candidate), referenceTopRank };
}

/** Compares one output. `groups` says which columns are measured together, and `areClassScores` adds the top classes. */
export function compareOutput(
  sample: string,
  reference: OutputTensor,
  candidateValues: Float32Array,
  groups: ColumnGroups,
  areClassScores: boolean,
): OutputComparison {
  const referenceValues = reference.values;
  // `isGroupInUnitRange` has one entry for each group.
  const groupCount = groups.isGroupInUnitRange.length;
  const signal = new Float64Array(groupCount);
  const noise = new Float64Array(groupCount);
  const groupAt = createGroupLookup(groups, reference.dims);
  // Masked logits hold a large negative fill value such as -1e9, which would swamp the signal. Values up to this
  // threshold are such fills.
  const maskThreshold = findHighestMaskValue(referenceValues);
  let candidateEnergy = 0;
  let dotProduct = 0;
  // The lengths can differ, as with lists of detections. The shorter one is then padded with zeros.
  for (let i = 0; i < Math.max(referenceValues.length, candidateValues.length); i++) {
    const expected = i < referenceValues.length ? referenceValues[i] : 0;
    const actual = i < candidateValues.length ? candidateValues[i] : 0;
    // The candidate's fill may be inexact, so half of the (negative) threshold is enough for it.
    const isMaskedInBoth = expected <= maskThreshold && actual <= maskThreshold / 2;
    if (!Number.isFinite(expected) || isMaskedInBoth) continue;
    const group = groupAt(i);
    signal[group] += expected * expected;
    noise[group] += (expected - actual) * (expected - actual);
    candidateEnergy += actual * actual;
    dotProduct += expected * actual;
  }
  const comparison = {
    sample,
    signal: [...signal],
    noise: [...noise],
    seriesErrors: groups.timeSeries && computeSeriesErrors(reference, candidateValues, groups.timeSeries),
    cosine: sum([...noise]) === 0 ? 1 : dotProduct / Math.sqrt(sum([...signal]) * candidateEnergy) || 0,
  };
  return areClassScores
    ? { ...comparison, topClasses: compareTopClasses(referenceValues, candidateValues) }
    : comparison;
}
