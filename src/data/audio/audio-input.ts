/**
 * Works out how a model takes audio: its sample rate, its features (waveform or log-mel spectrogram) and its window
 * length. The evidence is the input's shape, the model's config files and `--sample-rate`.
 *
 * A "window" is the stretch of audio that one model run takes. Lengths in "samples" count points of the waveform.
 */

import { KenosisError } from '../../common/errors.js';
import type { Value } from '../../ir/graph/node.js';
import type { SourcedConfig } from '../configs/fields.js';
import { describeInput } from '../inputs.js';
import { AUDIO_WINDOW_DEFAULTS } from './defaults.js';
import type { AudioFeatureConfig } from './log-mel.js';

/** Everything needed to turn audio into a model's input. */
export interface AudioInputSpec extends AudioFeatureConfig {
  /** The model input that takes the audio. */
  input: Value;
  /** The most audio samples in one model run. */
  windowSamples: number;
  /**
   * The number of audio samples to which shorter clips are padded. It is 0 for log-mel features, whose length `logMel`
   * sets.
   */
  minSamples: number;
  /** Where the settings came from, for messages: a file's path or a flag. */
  from: string;
}

const USE_ARRAYS_REMEDY = 'Give the samples as .npy or .npz files, made by the same code as in production';

/** Whether an input is declared with a floating-point type, as an audio input is. */
export const isFloatInput = ({ declared }: Value): boolean => declared?.type?.startsWith('float') ?? false;

/**
 * Returns the time axis of an input shaped like a waveform: [time], [batch, time] or [batch, channels, time], where the
 * channel axis has size 1, before or after time, or is dynamic like time. An undeclared shape counts as [1, time].
 * Returns undefined for any other shape.
 */
export function findTimeAxis({ declared }: Value): number | undefined {
  const dims = declared?.dims ?? [1, null];
  const isBatchAxis = (axis: number): boolean => axis === 0 && dims.length > 1;
  const candidates = [...dims.keys()].filter((axis) => !isBatchAxis(axis) && dims[axis] !== 1);
  // An exporter may leave the channel count dynamic too. Time is then the later axis.
  const hasDynamicChannels = candidates.length === 2 && candidates.every((axis) => typeof dims[axis] !== 'number');
  return dims.length <= 3 && (candidates.length === 1 || hasDynamicChannels) ? candidates.at(-1) : undefined;
}

/** A sample rate that takes precedence over the config files, and where it came from. */
interface SampleRateOverride {
  sampleRate: number;
  from: string;
}

/** Takes the feature settings from a config. Without one, the model must take a raw waveform at a given rate. */
function resolveFeatureConfig(
  config: SourcedConfig | undefined,
  rateOverride: SampleRateOverride | undefined,
  input: Value,
): AudioFeatureConfig & { from: string } {
  // A string is the name of an unsupported feature extractor.
  if (typeof config?.audioFeatures === 'string') {
    const problem = `${config.from} asks for the features of ${config.audioFeatures}, which Kenosis cannot compute from audio files`;
    throw new KenosisError('invalid-data', `${problem}. ${USE_ARRAYS_REMEDY}.`);
  }
  if (config?.audioFeatures) {
    const configured = { ...config.audioFeatures, from: config.from };
    return rateOverride?.sampleRate === configured.sampleRate ? configured : { ...configured, ...rateOverride };
  }
  if (findTimeAxis(input) === undefined) {
    const problem = `The samples are audio files, but the model's input ${describeInput(input)} is not a raw waveform, and no preprocessor_config.json says how to compute it`;
    throw new KenosisError('invalid-data', `${problem}. ${USE_ARRAYS_REMEDY}.`);
  }
  // Without a config, clips are not normalized to zero mean and unit variance.
  if (rateOverride) return { ...rateOverride, normalizes: false };
  const problem = 'No preprocessor_config.json beside the model gives its sample rate';
  throw new KenosisError('invalid-option', `${problem}. Pass it, as in --sample-rate 16000.`);
}

/**
 * Resolves how audio becomes this input. A model that `isStreaming` takes short consecutive chunks.
 *
 * @throws KenosisError if the sample rate is unknown, or the features are unsupported or do not fit the input.
 */
export function resolveAudioInput(
  input: Value,
  configs: readonly SourcedConfig[],
  rateOverride: SampleRateOverride | undefined,
  isStreaming: boolean,
): AudioInputSpec {
  const audioConfig = configs.find(({ audioFeatures }) => audioFeatures);
  const features = resolveFeatureConfig(audioConfig, rateOverride, input);
  const { logMel, sampleRate, from } = features;
  const createMismatchError = (description: string): KenosisError =>
    new KenosisError(
      'invalid-data',
      `${from} gives ${description}, and the model wants ${describeInput(input)}. ${USE_ARRAYS_REMEDY}.`,
    );

  if (logMel) {
    const declaredBands = input.declared?.dims?.at(-2);
    const declaredFrames = input.declared?.dims?.at(-1);
    if (typeof declaredBands === 'number' && declaredBands !== logMel.bandCount)
      throw createMismatchError(`a spectrogram of ${logMel.bandCount} bands`);
    const windowSamples = typeof declaredFrames === 'number' ? declaredFrames * logMel.hopLength : logMel.windowSamples;
    return { ...features, logMel: { ...logMel, windowSamples }, input, windowSamples, minSamples: 0 };
  }

  const timeAxis = findTimeAxis(input);
  if (timeAxis === undefined) throw createMismatchError('a raw waveform');
  const { maxSeconds, minSeconds, streamingChunkSeconds } = AUDIO_WINDOW_DEFAULTS;
  const toSamples = (seconds: number): number => Math.round(seconds * sampleRate);
  const declaredLength = input.declared?.dims?.at(timeAxis);
  const chunkLength = isStreaming ? toSamples(streamingChunkSeconds) : undefined;
  const fixedLength = typeof declaredLength === 'number' ? declaredLength : chunkLength;
  return {
    ...features,
    input,
    windowSamples: fixedLength ?? toSamples(maxSeconds),
    minSamples: fixedLength ?? toSamples(minSeconds),
  };
}
