import { DEFAULTS } from '../api/choices.js';
import type { MeasuredOn } from '../api/measures.js';
import { KenosisError } from '../support/errors.js';
import type { Dataset } from './dataset.js';
import type { Data } from './open.js';

export interface Judged {
  data: Dataset;
  on: MeasuredOn;
}

/** Fewer left-over samples would judge by chance. */
const LEAST_SPARE = 24;
const HELD_OUT_SHARE = 0.4;

/** Which samples calibrate, and which judge the result. */
export function divide(
  calib: Data,
  evaluation: Data | undefined,
  limit: number,
  budgeted: boolean,
): { fitted: Dataset; judged: Judged } {
  const [fitted, spare] = calib.all.split(limit);
  if (evaluation) return { fitted, judged: { data: evaluation.all.take(DEFAULTS.evalSamples), on: 'eval' } };
  if (spare.size >= LEAST_SPARE) return { fitted, judged: { data: spare.take(DEFAULTS.samples), on: 'held-out' } };
  if (!budgeted) return { fitted, judged: { data: fitted, on: 'calibration' } };
  if (calib.all.size < 2)
    throw new KenosisError(
      'invalid-data',
      'A budget is judged on samples that calibration did not use. Give more, or pass --eval.',
    );
  const [held, rest] = calib.all.split(Math.ceil(calib.all.size * HELD_OUT_SHARE));
  return { fitted: rest.take(limit), judged: { data: held, on: 'held-out' } };
}

/** The closing check runs on at most this many samples, unless the caller chose some or set a budget. */
export const CHECK_SAMPLES = { default: 50, fast: 8 };
