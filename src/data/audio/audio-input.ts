import { KenosisError } from '../../common/errors.js';
import type { Value } from '../../ir/graph/node.js';
import type { SourcedConfig } from '../configs/fields.js';
import { describeInput } from '../inputs.js';
import type { AudioFeatureConfig } from './log-mel.js';

/** How a model takes sound. */
export interface AudioInputSpec extends AudioFeatureConfig {
  input: Value;
  /** The most samples of one call. */
  window: number;
  /** Shorter clips are padded to this. */
  least: number;
  from: string;
}

/**
 * The seconds of sound in one call, where the model's input has no fixed length. Recordings are cut into clips of at most
 * `window`. A shorter clip than `least` is padded, since strided Convs would leave nothing of it. A streaming model gets `chunk`.
 */
const OPEN = { window: 12, least: 0.25, chunk: 0.032 };
const ARRAYS = 'Give the samples as .npy or .npz files, made by the same code as in use';

export const isFloatInput = ({ declared }: Value): boolean => declared?.type?.startsWith('float') ?? false;

/** The one axis that can hold a wave. */
export function findTimeAxis({ declared }: Value): number | undefined {
  const dims = declared?.dims ?? [1, null];
  const long = [...dims.keys()].filter((axis) => (axis > 0 || dims.length === 1) && dims[axis] !== 1);
  // An exporter may leave open even the count of channels.
  const fits =
    long.length === 1 || (long.length === 2 && typeof dims[long[0]] !== 'number' && typeof dims[long[1]] !== 'number');
  return dims.length <= 3 && fits ? long.at(-1) : undefined;
}

/** A sample rate that comes before any config's, and where it came from. */
interface GivenRate {
  rate: number;
  from: string;
}

function extractorFor(
  config: SourcedConfig | undefined,
  given: GivenRate | undefined,
  input: Value,
): AudioFeatureConfig & { from: string } {
  if (typeof config?.audioFeatures === 'string') {
    const problem = `${config.from} asks for the features of ${config.audioFeatures}, which Kenosis cannot compute from recordings`;
    throw new KenosisError('invalid-data', `${problem}. ${ARRAYS}.`);
  }
  if (config?.audioFeatures)
    return { ...config.audioFeatures, from: config.from, ...(given?.rate === config.audioFeatures.rate ? {} : given) };
  if (findTimeAxis(input) === undefined) {
    const problem = `The samples are recordings, but the model's input ${describeInput(input)} is no raw wave, and no preprocessor_config.json says how to compute it`;
    throw new KenosisError('invalid-data', `${problem}. ${ARRAYS}.`);
  }
  if (given) return { ...given, normalizes: false };
  const problem = 'No preprocessor_config.json beside the model says at which rate it takes sound';
  throw new KenosisError('invalid-option', `${problem}. Pass it, as in --sample-rate 16000.`);
}

/** A model that `streams` takes one chunk after another. */
export function resolveAudioInput(
  input: Value,
  configs: readonly SourcedConfig[],
  given: GivenRate | undefined,
  streams: boolean,
): AudioInputSpec {
  const stating = configs.find(({ audioFeatures: sound }) => sound);
  const extractor = extractorFor(stating, given, input);
  const { logMel, from } = extractor;
  const axis = findTimeAxis(input);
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
