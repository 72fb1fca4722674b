import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { splitIntoWords } from '../../../src/evaluation/tasks/sequences/words.js';
import { bench, quantize, validate } from '../../../src/index.js';
import { createSyntheticFeedForGraph } from '../../../src/models/families/single-graph.js';
import { readGenerationConfig } from '../../../src/models/protocols/generation/generation-config.js';
import { GreedyGenerator } from '../../../src/models/protocols/generation/greedy-generator.js';
import { withLoadedModels } from '../../../src/models/protocols/timing.js';
import { getGraphs, readFileOrFolder } from '../../../src/models/read-folder.js';
import { formatQuantizeSummary } from '../../../src/report/quantize-summary.js';
import { audioEncoder, WHISPER_CONFIG, writeAudioClips } from '../../support/audio.js';
import { model } from '../../support/build.js';
import { folderOf, mergedDecoder } from '../../support/generators.js';
import { createMetrics, fixture, scratch } from '../../support/run.js';

describe('words', () => {
  const vocabulary = ['<pad>', '|', 'A', 'B', 'C'];
  const logits = (text) => {
    const labels = [...text].flatMap((letter) => [vocabulary.indexOf(letter), 0]);
    const data = Float32Array.from(labels.flatMap((label) => vocabulary.map((_, at) => (at === label ? 5 : -1))));
    return { y: { type: 'float32', dims: [1, labels.length, vocabulary.length], data } };
  };

  test.each([
    ['AB|CC|A|B', 100],
    ['AB|CA|A|B', 75],
    ['AB|A|B', 75],
    ['AB|CC|A|B|C', 75],
    ['ABCC|A|B', 50],
    ['C|C|C|C|C|C|C|C|C', 0],
  ])('%s keeps %i per cent of AB|CC|A|B', (got, agreement) => {
    const metrics = createMetrics({ configs: [{ task: 'words', blankTokenId: 0, vocabulary, from: 'a config' }] });
    metrics.add({ id: '1', names: ['a'], feed: {} }, logits('AB|CC|A|B'), logits(got));
    expect(metrics.agreementSummary()).toMatchObject({ kind: 'words', agreement, count: 4 });
  });

  test('have no case or punctuation', () =>
    expect(splitIntoWords(" Well, it's 北京.")).toEqual(['well', 'its', '北', '京']));
});

function ctc() {
  const make = (net, x) => {
    const frames = net.op('Conv', [net.op('Unsqueeze', [x, net.ints([1])]), net.noise([64, 1, 400])], {
      strides: [320],
    });
    const hidden = net.op('Conv', [net.op('Abs', frames), net.noise([64, 64, 3])]);
    return net.op('MatMul', [net.op('Transpose', hidden, { perm: [0, 2, 1] }), net.noise([64, 8])]);
  };
  return model(make, { shape: ['batch', 'samples'] });
}

test('a CTC folder is calibrated on audio, and evaluated by its words', async () => {
  const home = scratch();
  const source = folderOf(join(home, 'model'), {
    'model.onnx': ctc(),
    'config.json': JSON.stringify({ architectures: ['Wav2Vec2ForCTC'], pad_token_id: 0 }),
    'preprocessor_config.json': JSON.stringify({ sampling_rate: 16000 }),
  });
  const output = join(home, 'int8');
  const result = await quantize(source, { calib: writeAudioClips(join(home, 'calib'), 20), output });
  expect(result.sound).toMatchObject({ sampleRate: 16000, features: 'normalized wave' });
  expect(result.realTime.fp32).toBeCloseTo(1000 / result.speed.fp32Ms);
  const { fidelity } = await validate(source, output, {
    data: writeAudioClips(join(home, 'other'), 8, { seed: 2, seconds: 2 }),
  });
  expect(fidelity.answers.kind).toBe('words');
  expect(fidelity.outputs[0].sqnr).toBeGreaterThan(30);
});

test('the sample rate of a model with no config is kept in its record', async () => {
  const data = writeAudioClips(scratch(), 16);
  const { model: int8 } = await quantize(ctc(), { calib: data, sampleRate: 8000 });
  expect((await validate(ctc(), int8, { data })).sound.sampleRate).toBe(8000);
});

describe('an audio encoder and its decoder', () => {
  const MULTILINGUAL = {
    decoder_start_token_id: 1,
    eos_token_id: 2,
    lang_to_id: { '<|de|>': 10, '<|en|>': 11 },
    task_to_id: { transcribe: 20, translate: 21 },
    forced_decoder_ids: [
      [1, null],
      [2, 20],
    ],
    no_timestamps_token_id: 30,
  };
  const folder = (generation) =>
    folderOf(join(scratch(), 'model'), {
      'encoder_model.onnx': audioEncoder(),
      'decoder_model_merged.onnx': mergedDecoder(),
      'preprocessor_config.json': JSON.stringify({ ...WHISPER_CONFIG, chunk_length: 1 }),
      'generation_config.json': JSON.stringify(generation),
    });
  const generateWith = (generation) => {
    const source = readFileOrFolder(folder(generation));
    return withLoadedModels([getGraphs(source)], {}, async ([parts]) =>
      new GreedyGenerator(parts, readGenerationConfig(source, {})).generate(
        { tokens: [], features: await createSyntheticFeedForGraph(source.parts[0], {}) },
        4,
      ),
    );
  };

  test.each([
    ['a language to detect', {}, [1, expect.toBeOneOf([10, 11]), 20, 30]],
    ['a stated language and task', { language: 'en', task: 'translate' }, [1, 11, 21, 30]],
    ['a forced language', { forced_decoder_ids: [[1, 10]] }, [1, 10, 20, 30]],
    ['an English-only model', { is_multilingual: false }, [1, 30]],
  ])('starts from the prompt for %s', async (_, more, prefillTokens) =>
    expect((await generateWith({ ...MULTILINGUAL, ...more })).prefillTokens).toEqual(prefillTokens),
  );

  test('generates no suppressed token', async () => {
    const { tokens } = await generateWith(MULTILINGUAL);
    const withSuppression = await generateWith({ ...MULTILINGUAL, suppress_tokens: tokens });
    expect(withSuppression.tokens.filter((token) => tokens.includes(token))).toEqual([]);
    expect((await generateWith({ ...MULTILINGUAL, begin_suppress_tokens: [tokens[0]] })).tokens[0]).not.toBe(tokens[0]);
  });

  test('are quantized together, and evaluated by their transcripts', async () => {
    const [source, home] = [folder(MULTILINGUAL), scratch()];
    const [output, report] = [join(home, 'int8'), join(home, 'report.html')];
    const result = await quantize(source, { calib: writeAudioClips(join(home, 'calib'), 48), output, report });
    expect(result.fidelity).toMatchObject({ on: 'held-out', samples: 24, answers: { kind: 'words' } });
    expect(result.output.bytes).toBeLessThan(0.45 * result.source.bytes);
    expect(formatQuantizeSummary(result)).toMatch(/seconds of audio per second/);
    expect(readFileSync(report, 'utf8')).toContain('Generated text');
    const { fidelity } = await validate(source, output, {
      data: writeAudioClips(join(home, 'other'), 12, { seed: 2 }),
    });
    expect(fidelity.answers.agreement).toBeGreaterThan(80);
    expect(fidelity.answers.count).toBeGreaterThan(50);
    expect((await bench([source, output], { runs: 2, warmup: 0 })).models[1].prompt.medianMs).toBeGreaterThan(0);
  });

  test('refuse images', async () => {
    const source = folder(MULTILINGUAL);
    const options = { calib: fixture('calib'), output: join(scratch(), 'int8') };
    await expect(quantize(source, options)).rejects.toThrow(/only on audio files/);
  });
});
