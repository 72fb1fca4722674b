/** Synthetic audio, and a tiny model that reads it. */

import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { encodeWav } from '../../src/data/audio/wav.js';
import { model, random } from './build.js';

/** Returns `length` samples of a noisy sine wave whose pitch changes ten times a second. */
export function tones(length, seed, rate = 16000) {
  const { uniform, normal } = random(seed);
  let [phase, pitch] = [0, 0];
  return new Float32Array(length).map((_, index) => {
    if (index % (rate / 10) === 0) pitch = 150 + 1500 * uniform();
    phase += (2 * Math.PI * pitch) / rate;
    return 0.3 * Math.sin(phase) + 0.01 * normal();
  });
}

/** Writes `count` WAV files at 16 kHz into `folder`, and returns the folder. */
export function writeAudioClips(folder, count, { seconds = 1, seed = 1 } = {}) {
  mkdirSync(folder, { recursive: true });
  for (let index = 0; index < count; index++)
    writeFileSync(join(folder, `${index}.wav`), encodeWav(tones(16000 * seconds, 100 * seed + index), 16000));
  return folder;
}

/** The preprocessor_config.json of a model that takes Whisper's log-mel features. */
export const WHISPER_CONFIG = { feature_extractor_type: 'WhisperFeatureExtractor', sampling_rate: 16000 };

/** Returns a model that encodes one second of Whisper's log-mel features. */
export function audioEncoder() {
  const make = (net, x) => {
    const frames = net.op('Relu', net.op('Conv', [x, net.noise([64, 80, 3])], { strides: [2] }));
    return net.op('MatMul', [net.op('Transpose', frames, { perm: [0, 2, 1] }), net.noise([64, 64])]);
  };
  return model(make, { shape: ['batch', 80, 100] });
}
