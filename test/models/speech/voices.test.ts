import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { createNoiseSuppressor } from '../../../src/evaluation/output-schema/suppress-noise.js';
import { computeMelSpectrogram, computeSpectrogramGradient } from '../../../src/evaluation/tasks/audio/spectrogram.js';
import { quantize, validate } from '../../../src/index.js';
import { findDurationRoundings } from '../../../src/ir/shapes/durations.js';
import { tones } from '../../support/audio.js';
import { model, Net, random } from '../../support/build.js';
import { createMetrics, graphOf, scratch } from '../../support/run.js';

describe('a waveform is evaluated by its spectrogram', () => {
  const wave = tones(32000, 1);
  const evaluate = (got) => {
    const metrics = createMetrics();
    const [reference, actual] = [wave, got].map((data) => ({
      y: { type: 'float32', dims: [1, 1, data.length], data },
    }));
    metrics.add({ id: '1', names: ['a'], feed: {} }, reference, actual);
    return metrics.summary();
  };
  const { normal } = random(2);

  test.each([
    ['with inverted polarity', wave.map((x) => -x), 0, 0.01],
    ['held a frame longer', Float32Array.of(...wave.slice(0, 8192), ...wave.slice(7936)), 0, 0.3],
    ['twice as loud', wave.map((x) => 2 * x), 5, 6.1],
    ['with a hiss', wave.map((x) => x + 0.03 * normal()), 6, 20],
    ['that says something else', tones(32000, 5), 4, 99],
    ['that is empty', new Float32Array(), 50, 999],
  ])('%s', (_, got, least, most) => {
    const { answers, outputs } = evaluate(got);
    expect(answers.kind).toBe('speech');
    expect(answers.spectralDistance).toBeGreaterThanOrEqual(least);
    expect(answers.spectralDistance).toBeLessThan(most);
    expect(outputs[0].sqnr > 15).toBe(most < 1);
  });

  test('with a gradient that predicts the change of its levels', () => {
    const noisy = wave.map((x) => x + 0.1 * normal());
    const total = (values) =>
      computeMelSpectrogram(values).reduce((all, frame) => frame.reduce((a, b) => a + b, all), 0);
    const gradient = computeSpectrogramGradient(noisy, () => 1);
    const step = gradient.map((slope) => 1e-6 * slope);
    const predicted = step.reduce((all, change, at) => all + change * gradient[at], 0);
    expect((total(noisy.map((x, at) => x + step[at])) - total(noisy)) / predicted).toBeCloseTo(1, 1);
  });
});

test('one score that is named for speech is not a waveform', () => {
  const metrics = createMetrics();
  const outputs = { speech: { type: 'float32', dims: [1, 1], data: Float32Array.of(0.7) } };
  metrics.add({ id: '1', names: ['a'], feed: {} }, outputs, outputs);
  expect(metrics.agreementSummary().kind).not.toBe('speech');
});

/** Builds a small text-to-speech model. A layer predicts each phoneme's duration, and noise of the total length goes into the vocoder. */
function voice({ shapesNoise = false } = {}) {
  const net = new Net({ opset: 15 });
  net.graph.inputs.length = 0;
  const [ids, scales] = [net.input('input', [1, 'phonemes'], 'int64'), net.input('scales', [2])];
  const scale = (index) => net.op('Gather', [scales, net.graph.scalar(index, 'int64')]);
  const conv = (x, dims) => net.op('Conv', [x, net.noise(dims)], { pads: [dims[2] >> 1, dims[2] >> 1] });
  const embedded = net.op('Transpose', net.op('Gather', [net.noise([40, 64], () => 8), ids]), { perm: [0, 2, 1] });
  const text = conv(embedded, [64, 64, 3]);
  const lengths = net.op(
    'Ceil',
    net.op('Mul', [net.op('Add', [net.op('Sigmoid', conv(text, [1, 64, 1])), 1.5]), scale(1)]),
  );
  const ends = net.op('CumSum', [lengths, net.graph.scalar(2, 'int64')]);
  const frames = net.op('Range', [0, net.op('ReduceSum', lengths, { keepdims: 0 }), 1]);
  const before = (limits) =>
    net.op('Cast', net.op('Less', [frames, net.op('Transpose', limits, { perm: [0, 2, 1] })]), { to: 1 });
  const spread = net.op('MatMul', [text, net.op('Sub', [before(ends), before(net.op('Sub', [ends, lengths]))])]);
  const white = net.op('RandomNormalLike', spread);
  const noise = shapesNoise ? net.op('Mul', [white, conv(spread, [64, 64, 1])]) : white;
  let y = net.op('Add', [spread, net.op('Mul', [noise, scale(0)])]);
  for (const from of [64, 32]) {
    y = net.op('ConvTranspose', [net.op('LeakyRelu', y), net.noise([from, 32, 16], () => 2)], {
      strides: [8],
      pads: [4, 4],
    });
    y = net.op('Add', [y, conv(net.op('LeakyRelu', y), [32, 32, 7])]);
  }
  return net.finish(net.op('Tanh', conv(y, [1, 32, 7])));
}

const phonemes = (count) => {
  const { int } = random(4);
  return Array.from({ length: count }, () => {
    const data = BigInt64Array.from({ length: 20 + int(20) }, () => BigInt(int(40)));
    return {
      input: { dims: [1, data.length], data },
      scales: { type: 'float32', dims: [2], data: Float32Array.of(0.5, 1) },
    };
  });
};

test("a speech model's noise is turned off by the input that scales it, and its speaking rate is unchanged", () =>
  expect([...createNoiseSuppressor(graphOf(voice())).suppressNoise(phonemes(1)[0]).scales.data]).toEqual([0, 1]));

test('samples that turn the noise off are still measured, like any others', async () => {
  const source = voice({ shapesNoise: true });
  const data = phonemes(4).map(createNoiseSuppressor(graphOf(source)).suppressNoise);
  const { fidelity, warnings } = await validate(source, source, { data });
  expect(warnings.join()).toMatch(/keeps 1 layer from reaching any output/);
  expect([fidelity.unearned, fidelity.outputs[0].measured]).toEqual([undefined, true]);
});

test('a size that is rounded from a shape is no duration', () => {
  const make = (net, x) => {
    const size = net.op('Cast', net.op('Size', net.conv(x)), { to: 1 });
    return net.op('Range', [0, net.op('Ceil', size), 1]);
  };
  expect(findDurationRoundings(graphOf(model(make)))).toEqual([]);
});

test('a speech model keeps its spectrogram and its config, and the report has audio from both models', async () => {
  const home = scratch();
  const [source, output, report] = ['a.onnx', 'b.onnx', 'r.html'].map((name) => join(home, name));
  const config = JSON.stringify({ audio: { sample_rate: 16000 }, phoneme_id_map: {} });
  writeFileSync(source, voice());
  writeFileSync(`${source}.json`, config);
  const log = [];
  const result = await quantize(source, { calib: phonemes(24), output, report, onLog: (line) => log.push(line) });
  expect(result.warnings).toEqual([]);
  expect(result.fidelity.answers).toMatchObject({ kind: 'speech', each: [{ guessed: false }] });
  expect(result.fidelity.answers.spectralDistance).toBeLessThan(1.5);
  expect(result.floatRegions[0]).toMatchObject({ layers: 2, reason: 'to keep the predicted durations exact' });
  expect(result.kernels.integerConvs).toBeGreaterThan(1);
  expect(log.find((line) => line.startsWith('Weighed plan 1 '))).toMatch(/\d dB/);
  expect(result.realTime.int8).toBeGreaterThan(0);
  expect(readFileSync(`${output}.json`, 'utf8')).toBe(config);
  expect(readFileSync(report, 'utf8').match(/<audio controls src="data:audio\/wav/g)).toHaveLength(16);
});
