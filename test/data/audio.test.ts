import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { zipSync } from 'fflate';
import { describe, expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { encodeWav } from '../../src/data/audio/wav.js';
import { withData } from '../../src/data/open.js';
import { tones, WHISPER_CONFIG, writeAudioClips } from '../support/audio.js';
import { model } from '../support/build.js';
import { fixture, graphOf, scratch, sqnr } from '../support/run.js';

const audioFixture = (name) => fixture('sounds', name);
const FEATURES = JSON.parse(readFileSync(audioFixture('features.txt'), 'utf8'));

async function read(source, { shape = [1, 'samples'], config = undefined, options = { sampleRate: 16000 } } = {}) {
  const [home, job] = [scratch(), new Job()];
  if (config) writeFileSync(join(home, 'preprocessor_config.json'), JSON.stringify(config));
  const graph = graphOf(model((net, x) => net.op('Neg', x), { shape }));
  const opening = { options: config ? {} : options, limit: 50, job, modelPath: join(home, 'model.onnx') };
  return withData(source, graph, opening, async ({ all, skipped }) => {
    const feeds = [];
    for await (const { feed } of all.stream('')) feeds.push(feed);
    return { feeds, names: all.names, skipped: [...skipped], warnings: job.warnings };
  });
}

test.each([
  ['8-bit.wav', 20],
  ['24-bit-stereo.WAV', 60],
  ['32-bit.wav', 45],
  ['float-44k.wav', 45],
  ['48k.ogg', 18],
  ['44k.mp3', 18],
  ['48k.opus', 18],
])('%s gives the same waveform as FLAC', async (name, minSqnrDb) => {
  const shape = [1, 8000];
  const [want, got] = [await read(audioFixture('16k.flac'), { shape }), await read(audioFixture(name), { shape })];
  expect(got.warnings).toEqual([]);
  expect(got.feeds).toHaveLength(1);
  expect(sqnr(want.feeds, got.feeds)).toBeGreaterThan(minSqnrDb);
});

test('floats may start at any offset of a WAV file, as ffmpeg writes them', async () => {
  const [path, whole] = [join(scratch(), 'shifted.wav'), readFileSync(audioFixture('float-44k.wav'))];
  writeFileSync(path, Buffer.concat([whole.subarray(0, 12), Buffer.from('JUNK\x02\0\0\0..'), whole.subarray(12)]));
  expect((await read(path)).feeds).toEqual((await read(audioFixture('float-44k.wav'))).feeds);
});

describe('the features match those of transformers', () => {
  const maxAbsDifference = (want, got) => Math.max(...want.map((value, at) => Math.abs(value - got[at])));

  test.each([80, 128])('for Whisper with %i bands', async (bands) => {
    const config = { ...WHISPER_CONFIG, feature_size: bands };
    const [{ x }] = (await read(audioFixture('16k.flac'), { shape: ['batch', bands, 3000], config })).feeds;
    expect(x.dims).toEqual([1, bands, 3000]);
    const got = [...Array(bands).keys()].flatMap((band) => FEATURES.frames.map((frame) => x.data[band * 3000 + frame]));
    expect(maxAbsDifference(FEATURES[`logMel${bands}`], got)).toBeLessThan(1e-3);
  });

  test('for wav2vec2', async () => {
    const config = { feature_extractor_type: 'Wav2Vec2FeatureExtractor', sampling_rate: 16000, do_normalize: true };
    const [{ x }] = (await read(audioFixture('16k.flac'), { config })).feeds;
    expect(
      maxAbsDifference(
        FEATURES.everyHundredth,
        x.data.filter((_, at) => at % 100 === 0),
      ),
    ).toBeLessThan(1e-4);
  });
});

test('a long audio file is cut into windows, whose joins the resampler does not show', async () => {
  const home = scratch();
  const at = (rate) => new Float32Array(5.5 * rate).map((_, i) => 0.5 * Math.sin((2000 * i) / rate));
  writeFileSync(join(home, 'long.wav'), encodeWav(at(44100), 44100));
  const { feeds, names } = await read(home, { shape: [1, 1, 16000] });
  expect(names.map((name) => name.slice(home.length + 1)).slice(0, 2)).toEqual(['long.wav', 'long.wav from 1 s']);
  expect(feeds).toHaveLength(6);
  const want = feeds.map(({ x }, second) => ({
    x: {
      ...x,
      data: at(16000)
        .slice(16000 * second)
        .slice(0, 16000),
    },
  }));
  expect(sqnr(want.slice(1, 5), feeds.slice(1, 5))).toBeGreaterThan(60);
});

test.each(['16k.flac', 'float-44k.wav', '48k.ogg', '44k.mp3', '48k.opus'])(
  'a truncated %s is named and skipped',
  async (name) => {
    const home = writeAudioClips(scratch(), 2);
    const whole = readFileSync(audioFixture(name));
    writeFileSync(join(home, name), whole.subarray(0, 0.4 * whole.length));
    const { feeds, skipped, warnings } = await read(home);
    expect(feeds).toHaveLength(2);
    expect(skipped).toEqual([join(home, name)]);
    expect(warnings).toEqual([expect.stringContaining(`Skipped ${join(home, name)}: it is cut short`)]);
  },
);

test('audio files come from archives, lists and globs, and are known by their bytes', async () => {
  const home = writeAudioClips(scratch(), 3);
  copyFileSync(audioFixture('16k.flac'), join(home, 'misnamed.wav'));
  writeFileSync(join(home, 'list.txt'), '0.wav\nmisnamed.wav some words\n');
  writeFileSync(join(home, 'all.zip'), zipSync({ 'a/b.WAV': encodeWav(tones(8000, 1), 16000) }));
  const counts = [];
  for (const name of ['list.txt', 'all.zip', '*.wav']) counts.push((await read(join(home, name))).feeds.length);
  expect(counts).toEqual([2, 1, 4]);
});

test.each([
  ['8-bit.wav', 'as RF64', (bytes) => Buffer.concat([Buffer.from('RF64'), bytes.subarray(4)])],
  [
    '44k.mp3',
    'after a padded tag',
    (bytes) => Buffer.concat([Buffer.from('ID3\x03'), Buffer.alloc(99), bytes.subarray(bytes.indexOf(0xff))]),
  ],
])('%s is recognized %s', async (name, _, change) => {
  const path = join(scratch(), name);
  writeFileSync(path, change(readFileSync(audioFixture(name))));
  const { feeds, warnings } = await read(path);
  expect([feeds.length, warnings]).toEqual([1, []]);
});

test('a format that is not read is named with the line that converts it', async () => {
  const home = scratch();
  writeFileSync(join(home, 'memo.M4A'), 'x');
  await expect(read(home)).rejects.toThrow(/M4A.*ffmpeg -i "memo.M4A"/);
  expect((await read(writeAudioClips(home, 1))).warnings).toEqual([expect.stringContaining('ffmpeg')]);
});

test.each([
  ['no rate', { options: {} }, /--sample-rate 16000/],
  [
    'another extractor',
    { config: { feature_extractor_type: 'ASTFeatureExtractor', sampling_rate: 16000 } },
    /ASTFeatureExtractor.*\.npz/,
  ],
  ['features and no config', { shape: [1, 80, 3000] }, /not a raw waveform.*\.npz/],
  ['other bands', { shape: [1, 128, 3000], config: WHISPER_CONFIG }, /80 bands/],
])('a model with %s gets a remedy', (_, options, message) =>
  expect(read(audioFixture('16k.flac'), options)).rejects.toThrow(message),
);
