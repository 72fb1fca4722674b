import type { Value } from '../../graph/node.js';
import { KenosisError } from '../../support/errors.js';
import type { Stated } from '../configs/fields.js';
import { describeInput } from '../inputs.js';
import type { Extractor } from './features.js';

/** How a model takes sound. */
export interface Hearing extends Extractor {
  input: Value;
  /** The most samples of one call. */
  window: number;
  /** Shorter clips are padded to this. */
  least: number;
  from: string;
}

/** In seconds, where the model leaves the length open. A stream takes short chunks, and no network takes next to nothing. */
const OPEN = { window: 12, least: 0.25, chunk: 0.032 };
const ARRAYS = 'Give the samples as .npy or .npz files, made by the same code as in use';

export const isFloatInput = ({ declared }: Value): boolean => declared?.type?.startsWith('float') ?? false;

/** The one axis that can hold a wave. */
export function timeAxisOf({ declared }: Value): number | undefined {
  const dims = declared?.dims ?? [1, null];
  const long = [...dims.keys()].filter((axis) => (axis > 0 || dims.length === 1) && dims[axis] !== 1);
  // An exporter may leave open even the count of channels.
  const fits =
    long.length === 1 || (long.length === 2 && typeof dims[long[0]] !== 'number' && typeof dims[long[1]] !== 'number');
  return dims.length <= 3 && fits ? long.at(-1) : undefined;
}

function extractorFor(
  config: Stated | undefined,
  rate: number | undefined,
  input: Value,
): Extractor & { from: string } {
  if (typeof config?.sound === 'string') {
    const problem = `${config.from} asks for the features of ${config.sound}, which Kenosis cannot compute from recordings`;
    throw new KenosisError('invalid-data', `${problem}. ${ARRAYS}.`);
  }
  if (config?.sound) return { ...config.sound, rate: rate ?? config.sound.rate, from: config.from };
  if (timeAxisOf(input) === undefined) {
    const problem = `The samples are recordings, but the model's input ${describeInput(input)} is no raw wave, and no preprocessor_config.json says how to compute it`;
    throw new KenosisError('invalid-data', `${problem}. ${ARRAYS}.`);
  }
  if (rate) return { rate, normalizes: false, from: '--sample-rate' };
  const problem = 'No preprocessor_config.json beside the model says at which rate it takes sound';
  throw new KenosisError('invalid-option', `${problem}. Pass it, as in --sample-rate 16000.`);
}

/** `rate` is the user's. A model that `streams` takes one chunk after another. */
export function hearingOf(
  input: Value,
  configs: readonly Stated[],
  rate: number | undefined,
  streams: boolean,
): Hearing {
  const extractor = extractorFor(
    configs.find(({ sound }) => sound),
    rate,
    input,
  );
  const { logMel, from } = extractor;
  const axis = timeAxisOf(input);
  const fixed = input.declared?.dims?.at(logMel ? -1 : (axis ?? -1));
  const fits = logMel ? input.declared?.dims?.at(-2) : undefined;
  if (logMel ? typeof fits === 'number' && fits !== logMel.bands : axis === undefined) {
    const made = logMel ? `a spectrogram of ${logMel.bands} bands` : 'a raw wave';
    throw new KenosisError(
      'invalid-data',
      `${from} gives ${made}, and the model wants ${describeInput(input)}. ${ARRAYS}.`,
    );
  }
  if (logMel) {
    const length = typeof fixed === 'number' ? fixed * logMel.hop : logMel.length;
    return { ...extractor, logMel: { ...logMel, length }, input, window: length, least: 0 };
  }
  const samplesIn = (seconds: number): number => Math.round(seconds * extractor.rate);
  const exact = typeof fixed === 'number' ? fixed : streams ? samplesIn(OPEN.chunk) : undefined;
  return { ...extractor, input, window: exact ?? samplesIn(OPEN.window), least: exact ?? samplesIn(OPEN.least) };
}
