/** Checks that an attention row whose keys are all masked gives FP32's result, on every target and in every export style. */

import { describe, expect, test } from 'vitest';
import { simulateFp16Rounding } from '../../src/backends/runtime/simulate-fp16.js';
import { quantize } from '../../src/index.js';
import { LOWEST_FLOAT32 } from '../../src/ir/graph/masking.js';
import { DATA_TYPES } from '../../src/ir/onnx/tensors.js';
import { model, random } from '../support/build.js';
import { graphOf, run, sqnr, typesOf } from '../support/run.js';

const [KEYS, WIDTH] = [12, 64];

/** The ways in which exporters apply a mask. */
const MASK_STYLES = {
  added: (net, scores, keep, masked) => net.op('Add', [scores, net.op('Where', [keep, 0, masked])]),
  filled: (net, scores, keep, masked) => net.op('Where', [keep, scores, masked]),
  multiplied(net, scores, keep, masked) {
    const padding = net.op('Sub', [1, net.op('Cast', keep, { to: DATA_TYPES.float32 })]);
    return net.op('Add', [scores, net.op('Mul', [padding, masked])]);
  },
  twice: (net, scores, ...mask) => MASK_STYLES.added(net, MASK_STYLES.added(net, scores, ...mask), ...mask),
  reshaped(net, scores, ...mask) {
    const masked = MASK_STYLES.added(net, net.op('Reshape', [scores, net.ints([1, 2, 2, KEYS])]), ...mask);
    return net.op('Reshape', [masked, net.ints([1, 4, KEYS])]);
  },
  input: (net, scores) => net.op('Add', [scores, net.input('bias', [1, 1, KEYS])]),
};

/**
 * Returns a cross-attention model, and a function that makes a sample with that many unmasked keys.
 * `masked` is the mask's fill value, and `isGuarded` replaces NaN after the Softmax by 0.
 */
function attention(style, masked, isGuarded) {
  const make = (net, x) => {
    const dense = (input) => net.op('MatMul', [input, net.noise([WIDTH, WIDTH])]);
    const memory = net.input('memory', [1, KEYS, WIDTH]);
    const keep = style === 'input' ? undefined : net.input('mask', [1, 1, KEYS], 'bool');
    const product = net.op('MatMul', [dense(x), net.op('Transpose', dense(memory), { perm: [0, 2, 1] })]);
    const weights = net.op('Softmax', MASK_STYLES[style](net, net.op('Mul', [product, 0.125]), keep, masked));
    const guarded = isGuarded ? net.op('Where', [net.op('IsNaN', weights), 0, weights]) : weights;
    return net.op('Add', [dense(net.op('MatMul', [guarded, dense(memory)])), net.op('Mul', [x, 0.2])]);
  };
  const source = random(3);
  const noise = (rows) => ({ type: 'float32', dims: [1, rows, WIDTH], data: source.normals(rows * WIDTH) });
  const sample = (length) => {
    const keep = Uint8Array.from({ length: KEYS }, (_, key) => key < length);
    const bias = Float32Array.from(keep, (kept) => (kept ? 0 : masked));
    const mask =
      style === 'input'
        ? { bias: { type: 'float32', dims: [1, 1, KEYS], data: bias } }
        : { mask: { type: 'bool', dims: [1, 1, KEYS], data: keep } };
    return { x: noise(4), memory: noise(KEYS), ...mask };
  };
  return { bytes: model(make, { shape: [1, 4, WIDTH], opset: 17 }), sample };
}

/**
 * Returns the quantized model's operator types, and its SQNR on fully masked rows, which no calibration sample has.
 * `lengthOf` returns the number of unmasked keys in each calibration sample.
 */
async function measureOnMaskedRows({ bytes, sample }, options, lengthOf = (index) => 1 + (index % KEYS)) {
  const calib = Array.from({ length: 24 }, (_, index) => sample(lengthOf(index)));
  const result = await quantize(bytes, { calib, ...options });
  expect(result.warnings.join()).not.toMatch(/Left out the rewrite/);
  const empty = [0, 0, 0].map(sample);
  const actual = await run(simulateFp16Rounding(graphOf(result.model)), empty, 'disabled');
  return { sqnr: sqnr(await run(bytes, empty, 'disabled'), actual), types: typesOf(result.model) };
}

const MASKS = [
  ['added', -Infinity, true],
  ['added', LOWEST_FLOAT32, true],
  ['added', -1e9, false],
  ['added', -1e4, false],
  ['filled', -Infinity, true],
  ['filled', -1e9, true],
  ['multiplied', LOWEST_FLOAT32, false],
  ['twice', LOWEST_FLOAT32, true],
  ['reshaped', -1e9, false],
];

describe.each([
  [{}, 20],
  [{ target: 'webgpu' }, 30],
  [{ precision: 'fp16' }, 50],
  [{ target: 'qnn' }, 20],
  [{ target: 'openvino' }, 20],
])('under %o, a fully masked row gives what FP32 gives', (options, minSqnr) => {
  test.each(MASKS)('%s mask of %d, guarded: %s', async (...mask) => {
    const { sqnr: measured, types } = await measureOnMaskedRows(attention(...mask), options);
    expect(measured).toBeGreaterThan(minSqnr);
    if (/webgpu|qnn/.test(options.target)) expect(types).not.toContain('IsNaN');
  });
});

test.each(['added', 'input'])('fp16 keeps an %s mask that was all zeros in every sample', async (style) => {
  const { sqnr: measured } = await measureOnMaskedRows(
    attention(style, -1e9, false),
    { precision: 'fp16' },
    () => KEYS,
  );
  expect(measured).toBeGreaterThan(50);
});
