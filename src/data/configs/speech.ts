/**
 * Reads the config files of speech models: transformers' audio feature extractors, voices of the Piper text-to-speech
 * engine, and the vocabularies of recognizers trained with CTC (connectionist temporal classification).
 */

import {
  asJsonObject,
  type JsonObject,
  type ModelConfig,
  readConfigBoolean,
  readConfigNumber,
  readIndexedNames,
} from './fields.js';

/**
 * Reads an audio model's `preprocessor_config.json`, with the defaults of transformers. Only wav2vec 2.0's and
 * Whisper's feature extractors are supported. For any other, `audioFeatures` is just its class name.
 */
export function parseFeatureExtractorConfig(config: JsonObject): ModelConfig {
  const extractorClass = String(config.feature_extractor_type ?? 'Wav2Vec2FeatureExtractor');
  const readPositiveInteger = (key: string, defaultValue: number): number => {
    const value = readConfigNumber(config[key]) ?? defaultValue;
    if (!Number.isInteger(value) || value < 1) throw new Error(`its ${key} is ${value}`);
    return value;
  };
  const sampleRate = readPositiveInteger('sampling_rate', 16000);
  // Whether each clip is normalized to zero mean and unit variance.
  const normalizes = readConfigBoolean(config.do_normalize);
  if (extractorClass === 'Wav2Vec2FeatureExtractor' && readPositiveInteger('feature_size', 1) === 1)
    return { audioFeatures: { sampleRate, normalizes: normalizes ?? true } };
  if (extractorClass !== 'WhisperFeatureExtractor') return { audioFeatures: extractorClass };
  const logMel = {
    bandCount: readPositiveInteger('feature_size', 80),
    fftSize: readPositiveInteger('n_fft', 400),
    hopLength: readPositiveInteger('hop_length', 160),
    // The length of the audio that one spectrogram covers, not of an FFT window. `chunk_length` is in seconds.
    windowSamples: readPositiveInteger('chunk_length', 30) * sampleRate,
  };
  return { audioFeatures: { sampleRate, normalizes: normalizes ?? false, logMel } };
}

/**
 * Reads the `NAME.onnx.json` of a Piper voice. The task 'speech' means that the model outputs a synthesized waveform.
 */
export function parsePiperVoiceConfig(file: JsonObject): ModelConfig {
  const sampleRate = readConfigNumber(asJsonObject(file.audio).sample_rate);
  return sampleRate && 'phoneme_id_map' in file ? { task: 'speech', sampleRate } : {};
}

/** Reads a `vocab.json`, which maps tokens to ids, as a list of token texts indexed by id. */
export function readCtcVocabulary(file: JsonObject): string[] | undefined {
  const entries = Object.entries(file).filter(([, id]) => Number.isInteger(id));
  return readIndexedNames(Object.fromEntries(entries.map(([token, id]) => [id, token])));
}
