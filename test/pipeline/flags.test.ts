import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { inspect, quantize } from '../../src/index.js';
import { audioEncoder, WHISPER_CONFIG, writeAudioClips } from '../support/audio.js';
import { decoder, encoder, folderOf, mergedDecoder, texts } from '../support/generators.js';
import { FASHION, fixture, scratch } from '../support/run.js';

function writeTexts(home, seed = 3) {
  writeFileSync(join(home, `${seed}.txt`), texts(30, seed).join('\n'));
  return join(home, `${seed}.txt`);
}

const withTextSamples = (files) => (home) => [folderOf(join(home, 'model'), files()), writeTexts(home)];

/** For each model family, a function that creates a model and its samples in a folder, and returns their paths. */
const FAMILIES = {
  images: () => [FASHION, fixture('calib')],
  encoder: withTextSamples(() => ({ 'model.onnx': encoder() })),
  decoder: withTextSamples(() => ({ 'model.onnx': decoder() })),
  translator: withTextSamples(() => ({
    'encoder_model.onnx': encoder(),
    'decoder_model_merged.onnx': mergedDecoder(),
  })),
  transcriber: (home) => [
    folderOf(join(home, 'model'), {
      'encoder_model.onnx': audioEncoder(),
      'decoder_model_merged.onnx': mergedDecoder(),
      'preprocessor_config.json': JSON.stringify({ ...WHISPER_CONFIG, chunk_length: 1 }),
    }),
    writeAudioClips(join(home, 'calib'), 10),
  ],
};

const GENERATORS = ['decoder', 'translator', 'transcriber'];

/** For each flag, a value and the families on which it has no effect. */
const INEFFECTIVE_FLAGS = {
  '--bgr': [{ bgr: true }, ['encoder', ...GENERATORS]],
  '--resize': [{ resize: 'stretch' }, ['encoder', ...GENERATORS]],
  '--sample-rate': [{ sampleRate: 16000 }, ['images', 'encoder', 'decoder', 'translator']],
  '--task': [{ task: 'none' }, GENERATORS],
  '--method': [{ method: 'minmax' }, GENERATORS],
  '--target': [{ target: 'openvino' }, GENERATORS],
};

describe.each(Object.entries(FAMILIES))('%s', (family, make) => {
  const quantized = (options) => {
    const home = scratch();
    const [source, calib] = make(home);
    return quantize(source, { calib, output: join(home, 'out'), effort: 'fast', samples: 8, ...options });
  };

  test('gets a warning for exactly the flags that have no effect on it', async () => {
    const flags = Object.entries(INEFFECTIVE_FLAGS).filter(([flag]) => family !== 'images' || flag !== '--bgr');
    const { warnings } = await quantized(Object.assign({}, ...flags.map(([, [options]]) => options)));
    const warned = flags.filter(([flag]) => warnings.some((text) => text.startsWith(`${flag} has no effect`)));
    expect(warned).toEqual(flags.filter(([, [, unaffected]]) => unaffected.includes(family)));
  });

  test('needs no samples for --precision weights, and computes in float', async () => {
    const { kernels, weights } = await quantized({ calib: undefined, samples: undefined, precision: 'weights' });
    expect(kernels.integerConvs + kernels.integerMatMuls).toBe(0);
    expect(weights.int8).toBeGreaterThan(5 * weights.float32);
  });

  test.each(['int8', 'weights'])('does not drop to 4 bits under --precision %s with a size limit', (precision) =>
    expect(quantized({ precision, maxSize: '22%' })).rejects.toMatchObject({ code: 'budget-not-met' }),
  );

  test('is not changed by a size limit that it already meets', async () => {
    const [limited, plain] = [await quantized({ maxSize: '100%' }), await quantized({})];
    expect([limited.layers, limited.weights]).toEqual([plain.layers, plain.weights]);
  });

  test('can be profiled', async () => {
    const { profile } = await inspect(make(scratch())[0], { profile: true });
    expect(profile.operators.length).toBeGreaterThan(0);
  });
});

test('an int4 model is never evaluated on its calibration samples', async () => {
  const home = scratch();
  const [source, calib] = FAMILIES.decoder(home);
  const options = { precision: 'int4', output: join(home, 'out') };
  expect((await quantize(source, { ...options, calib })).fidelity.on).toBe('held-out');
  const { calibration, fidelity } = await quantize(source, { ...options, eval: calib });
  expect([calibration.samples, fidelity.on]).toEqual([0, 'eval']);
});
