import {
  asFields,
  type Fields,
  type ModelConfig,
  readConfigBoolean,
  readConfigNumber,
  readIndexedNames,
} from './fields.js';

/** The `preprocessor_config.json` of a model that takes sound. The defaults are those of transformers. */
export function fromFeatureExtractor(config: Fields): ModelConfig {
  const kind = String(config.feature_extractor_type ?? 'Wav2Vec2FeatureExtractor');
  const whole = (key: string, usual: number): number => {
    const value = readConfigNumber(config[key]) ?? usual;
    if (!Number.isInteger(value) || value < 1) throw new Error(`its ${key} is ${value}`);
    return value;
  };
  const rate = whole('sampling_rate', 16000);
  const normalizes = readConfigBoolean(config.do_normalize);
  if (kind === 'Wav2Vec2FeatureExtractor' && whole('feature_size', 1) === 1)
    return { audioFeatures: { rate, normalizes: normalizes ?? true } };
  if (kind !== 'WhisperFeatureExtractor') return { audioFeatures: kind };
  const logMel = {
    bands: whole('feature_size', 80),
    size: whole('n_fft', 400),
    hop: whole('hop_length', 160),
    length: whole('chunk_length', 30) * rate,
  };
  return { audioFeatures: { rate, normalizes: normalizes ?? false, logMel } };
}

/** The `NAME.onnx.json` of a Piper voice. */
export function fromVoiceConfig(file: Fields): ModelConfig {
  const sampleRate = readConfigNumber(asFields(file.audio).sample_rate);
  return sampleRate && 'phoneme_id_map' in file ? { task: 'speech', sampleRate } : {};
}

/** `vocab.json`, as a CTC head's labels. */
export function readCtcVocabulary(file: Fields): string[] | undefined {
  const entries = Object.entries(file).filter(([, id]) => Number.isInteger(id));
  return readIndexedNames(Object.fromEntries(entries.map(([token, id]) => [id, token])));
}
