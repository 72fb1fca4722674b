import { describe, expect, test } from 'vitest';
import { withSession } from '../../../src/backends/runtime/session.js';
import { withCarriedStates } from '../../../src/data/stateful-streams.js';
import { quantize, validate } from '../../../src/index.js';
import { tones, writeAudioClips } from '../../support/audio.js';
import { model, Net } from '../../support/build.js';
import { graphOf, run, samples, scratch, sqnr } from '../../support/run.js';

const STATE = [{ input: 'memory', output: 'new_memory', isKvCache: false }];

function recurrent({ rows = 16, memoryGain = 1 } = {}) {
  const net = new Net({ shape: [rows, 128] });
  const dense = (x, dims, gain = 1) => net.op('Gemm', [x, net.noise(dims, () => gain)], { transB: 1 });
  const recalled = dense(net.input('memory', [rows, 256]), [256, 256], memoryGain);
  const next = net.op('Tanh', net.op('Add', [dense(net.x, [256, 128]), recalled]));
  const y = dense(next, [100, 256]);
  const memory = net.graph.define('new_memory');
  net.op('Identity', next).producer.setOutput(0, memory);
  return net.finish(y, memory);
}

const zeros = { type: 'float32', dims: [16, 256], data: new Float32Array(16 * 256) };
const chunks = (seed) => samples(recurrent(), 48, { seed }).map(({ x }) => ({ x, memory: zeros }));

function streamed(bytes, feeds) {
  return withSession(graphOf(bytes), {}, async (session) => {
    const [runner, results] = [withCarriedStates(session, STATE), []];
    for (const feed of feeds) results.push(await runner.run(feed));
    return results;
  });
}

describe('a state is carried from sample to sample', () => {
  test.each([
    ['where it is zero in every sample', chunks(1), {}],
    ['where the samples lack it', chunks(1).map(({ x }) => ({ x })), {}],
    ['where --input holds it', chunks(1).map(({ x }) => ({ x })), { inputs: { memory: 0 } }],
  ])('%s', async (_, calib, options) => {
    const result = await quantize(recurrent(), { calib, ...options });
    const truth = sqnr(await streamed(recurrent(), chunks(2)), await streamed(result.model, chunks(2)));
    expect(result.warnings).toEqual([]);
    expect(truth).toBeGreaterThan(28);
    expect(Math.abs(Math.min(...result.fidelity.outputs.map((output) => output.sqnr)) - truth)).toBeLessThan(1.5);
  });

  test('in validate, which then sees a model that forgets', async () => {
    const { fidelity } = await validate(recurrent(), recurrent({ memoryGain: 0 }), { data: chunks(1) });
    expect(fidelity.outputs[0].sqnr).toBeLessThan(10);
  });

  test('along the chunks of audio files', async () => {
    const options = { data: writeAudioClips(scratch(), 2), sampleRate: 16000 };
    const { fidelity } = await validate(recurrent({ rows: 1 }), recurrent({ rows: 1, memoryGain: 0 }), options);
    expect(fidelity.samples).toBe(250);
    expect(fidelity.outputs[0].sqnr).toBeLessThan(10);
  });

  test('but not where the samples bring their own non-zero states', async () => {
    const data = samples(recurrent(), 8);
    const other = recurrent({ memoryGain: 0.9 });
    const { fidelity } = await validate(recurrent(), other, { data });
    const truth = sqnr(await run(recurrent(), data), await run(other, data));
    expect(Math.min(...fidelity.outputs.map((output) => output.sqnr))).toBeCloseTo(truth, 1);
  });
});

describe('a Fourier basis whose squared outputs', () => {
  const spectral = (last) => {
    const make = (net, x) => {
      const bins = net.op('Conv', [x, net.noise([128, 1, 128])], { strides: [64] });
      const [real, imaginary] = net.split(net.op('Mul', [bins, bins]), 2, { axis: 1 });
      const levels = net.op(last, net.op('Add', [net.op('Add', [real, imaginary]), 1e-10]));
      return net.op('Conv', [levels, net.noise([64, 64, 3])]);
    };
    return model(make, { shape: [1, 1, 4096] });
  };
  const calib = [{ x: { dims: [1, 1, 4096], data: tones(4096, 1) } }];
  const staysFloat32 = async (source, precision) =>
    (await quantize(source, { calib, precision })).weights.float32 >= 128 * 128;

  test.each(['auto', 'weights'])('reach a logarithm stays in float32 under --precision %s', async (precision) =>
    expect(await staysFloat32(spectral('Log'), precision)).toBe(true),
  );

  test('reach no logarithm is stored in int8', async () =>
    expect(await staysFloat32(spectral('Tanh'), 'weights')).toBe(false));
});
