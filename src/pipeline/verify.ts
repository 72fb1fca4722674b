import type { MeasuredOn } from '../api/measures.js';
import type { Node } from '../graph/node.js';
import { readTally } from '../measure/fidelity/reading.js';
import type { Tally } from '../measure/fidelity/tally.js';
import type { Run } from '../prepare/run.js';
import { describeAnswer, describePart } from '../report/answers.js';
import { dB, size } from '../report/format.js';
import { describeCheck } from '../report/tables.js';
import { KenosisError } from '../support/errors.js';
import { decibels } from '../support/math.js';
import { checksOf } from './checks.js';
import type { Chosen } from './search.js';

/** Below this the error is a tenth of the signal's energy, and the answers are no longer the same. */
const POOR_SQNR = 10;
/** Below this nothing of an output is left, which answers that rest on another output cannot show. */
const LOST_SQNR = 1;
/** A forecast's own error is often no larger than this. */
const POOR_SERIES = 20;
/** In per cent. */
const POOR_AGREEMENT = 80;

function refuseBroken(name: string, tally: Tally): void {
  for (const [output, comparisons] of tally.outputs) {
    const broken = comparisons.find(({ noise }) => !noise.every(Number.isFinite));
    if (!broken) continue;
    const problem = `The quantized ${name} gives NaN or infinity in output "${output}" on ${broken.sample}, where FP32 does not`;
    throw new KenosisError(
      'verification-failed',
      `${problem}. Keep the layers before that output in float with --exclude.`,
    );
  }
}

/** Decides, from a run of the finished model, whether it may be written, and warns where its answers differ. */
export function verify(tally: Tally, on: MeasuredOn, { model, settings, job }: Run): void {
  refuseBroken(model.name, tally);
  // A made-up sample has no answers to lose.
  if (on === 'made-up' && tally.use.answers.length) return;
  const { agreement, worst, broken } = readTally(tally);
  const sqnr = decibels(1, worst?.error ?? 0);
  const remedy = (flag: string): string => {
    if (settings.maxBytes !== undefined) return 'Raise --max-size';
    if (settings.precision !== 'weights') return `Set a budget with ${flag}`;
    return 'Calibrate with --precision auto, which keeps the weights that matter most in more bits';
  };
  if (agreement !== undefined && agreement < POOR_AGREEMENT) {
    job.warn(`The answers differ from FP32's: ${describeAnswer(tally.answers())}. ${remedy('--min-agreement 95')}.`);
  } else if (worst && !tally.holdsIndices(worst.output) && sqnr < (agreement === undefined ? POOR_SQNR : LOST_SQNR)) {
    job.warn(`Output "${worst.output}" is far from FP32 (${sqnr.toFixed(1)} dB). ${remedy('--min-sqnr 20')}.`);
  } else if (worst && tally.use.parts[worst.output]?.series && sqnr < POOR_SERIES) {
    job.warn(
      `A tenth of the series in "${worst.output}" have under ${dB(sqnr)} about their mean. Scale each series before the model, or keep FP32.`,
    );
  } else if (broken) {
    job.warn(`Output ${describePart(broken)} is far from FP32 (${dB(broken.sqnr ?? 0)}). ${remedy('--min-sqnr 20')}.`);
  }
}

/** A size comes first in the search, and may leave the budget out of reach. */
export function refuseUnmet(tally: Tally, bytes: number, { model, options }: Run): void {
  const unmet = checksOf(tally.summary(), options).find(({ passed }) => !passed);
  if (!unmet) return;
  const gap = `${Math.max(0, unmet.minimum - unmet.value).toFixed(1)} ${unmet.measure === 'sqnr' ? 'dB' : 'points'} short`;
  if (options.maxSize === undefined)
    throw new KenosisError(
      'budget-not-met',
      `In float16, ${model.name} is ${gap}: ${describeCheck(unmet)}. Lower the budget.`,
    );
  throw new KenosisError(
    'budget-not-met',
    `${model.name} cannot meet both --max-size ${options.maxSize} and the budget. The best result that fits has ${size(bytes)}, and is ${gap}: ${describeCheck(unmet)}. Raise the size, or lower the budget.`,
  );
}

/** Says where the runtime does not run the model as planned. */
export async function checkKernels(
  { offers, builds, graphs }: Chosen,
  kernels: readonly Node[][],
  { parts }: Run,
): Promise<void> {
  for (const [at, offer] of offers.entries())
    for (const part of offer.parts)
      await builds[at].checkKernels(graphs[parts.indexOf(part)], kernels[parts.indexOf(part)]);
}
