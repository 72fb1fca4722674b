/** Checks that the flags which errors and warnings recommend exist, and that passing them solves the problem. */

import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ablate, bench, quantize, validate } from '../../src/index.js';
import { describeAblation } from '../../src/report/tables.js';
import { model } from '../support/build.js';
import { cli, FASHION, fixture, ROOT, samples } from '../support/run.js';

const COMMANDS = ['quantize', 'validate', 'inspect', 'bench', 'ablate'];
const FLAG = /(?<![\w-])--[a-z][a-z-]*[a-z]/g;

test('every flag that the source names exists', () => {
  const known = new Set(COMMANDS.flatMap((command) => cli([command, '--help']).stdout.match(FLAG)));
  // The report's CSS variables look like flags, and a few messages quote other tools.
  const files = readdirSync(join(ROOT, 'src'), { recursive: true }).filter(
    (name) => /\.ts$/.test(name) && !/report\/(html|gallery)/.test(name),
  );
  const texts = files.map((name) =>
    readFileSync(join(ROOT, 'src', name), 'utf8').replace(/(optimum-cli|--enable-source-maps).*/g, ''),
  );
  expect([...new Set(texts.flatMap((text) => text.match(FLAG) ?? []))].filter((flag) => !known.has(flag))).toEqual([]);
});

/** Returns the options that a message's last sentence recommends. `values` supplies those whose value it leaves to the user. */
function parseAdvisedOptions(message, values) {
  const options = {};
  const advice = message
    .split(/\. (?=[A-Z])/)
    .at(-1)
    .replace(/, or --mean.*/, '');
  for (const [, flag, argument] of advice.matchAll(/--([a-z-]*[a-z])(?: (\S*[^\s.,]))?/g)) {
    const name = flag.replace(/-(\w)/g, (_, letter) => letter.toUpperCase());
    const numbers = argument?.split(',').map(Number);
    const value = ['mean', 'std'].includes(name) ? numbers : Number.isNaN(numbers?.[0]) ? argument : numbers?.[0];
    Object.assign(options, values[flag] ?? { [name]: value });
  }
  return options;
}

/** Returns the warnings of a call and the conclusion of an ablation, or the call's error. */
async function collectMessages(call, options) {
  try {
    const result = await call(options);
    return [...result.warnings, ...(result.naive ? [describeAblation(result)] : [])];
  } catch (error) {
    return [`error: ${error.message}`];
  }
}

const IMAGE_OPTIONS = { calib: fixture('calib'), samples: 16, effort: 'fast' };
const quantizing = (source) => (options) => quantize(source, options);
const dynamicSize = model((net, x) => net.pool(net.block(x, { from: 1 })), { shape: [1, 1, 'h', 'w'] });
const withSideInput = model((net, x) => net.op('Mul', [net.pool(net.block(x, { from: 1 })), net.input('gain', [1])]), {
  shape: [1, 1, 8, 8],
});

/** The magnitude of each input feature. They span five powers of ten, so per-channel int8 weights lose the large features. */
const FEATURE_SCALES = Array.from({ length: 64 }, (_, i) => 10 ** (-2 + (5 * i) / 63));
const uneven = model(
  (net, x) =>
    net.op('MatMul', [
      x,
      net.floats(
        net.random.normals(64 * 256).map((v, i) => v / FEATURE_SCALES[i >> 8]),
        [64, 256],
      ),
    ]),
  { shape: [1, 64] },
);
const unevenSamples = samples(uneven, 40).map(({ x }) => ({
  x: { ...x, data: x.data.map((v, i) => v * FEATURE_SCALES[i]) },
}));

/** A model whose signal is a small variation on a large offset, which min/max ranges round away. */
const fragile = model(
  (net, x) => {
    const wide = { from: 64, to: 64 };
    const lost = net.op('Sub', [
      net.conv(net.op('Add', [net.op('Tanh', x), 200]), { ...wide, k: 1 }),
      net.op('Sin', x),
    ]);
    const centred = net.op('InstanceNormalization', [
      lost,
      net.floats(Array(64).fill(1)),
      net.floats(Array(64).fill(0)),
    ]);
    return net.conv(net.block(net.block(centred, wide), wide), wide);
  },
  { shape: [1, 64, 12, 12] },
);

test.each([
  ['no samples', quantizing(FASHION), {}, /--calib is missing/, {}, /synthetic/],
  ['a synthetic sample', quantizing(FASHION), { precision: 'weights' }, /synthetic/, { calib: IMAGE_OPTIONS }],
  ['a dynamic size', quantizing(dynamicSize), IMAGE_OPTIONS, /no fixed size/, { size: { size: [8, 8] } }],
  [
    'a dynamic size to time',
    (options) => bench(dynamicSize, options),
    { runs: 1 },
    /no fixed size/,
    { size: { size: [8, 8] }, shape: {} },
  ],
  ['a side input', quantizing(withSideInput), IMAGE_OPTIONS, /cannot fill/, { input: { inputs: { gain: 2 } } }],
  [
    'a grey model on the wrong scale',
    quantizing(FASHION),
    { ...IMAGE_OPTIONS, mean: [0], std: [0.002] },
    /likely wrong/,
    {},
  ],
  ['a mean for 0..255', quantizing(FASHION), { ...IMAGE_OPTIONS, mean: [114], std: [57] }, /for 0..255/, {}],
  ['poor stored weights', quantizing(uneven), { calib: unevenSamples, precision: 'weights' }, /FP32/, {}],
  [
    'a poor result',
    quantizing(fragile),
    { calib: samples(fragile, 40), effort: 'fast', precision: 'int8' },
    /accuracy target/,
    {},
  ],
  [
    'an ablation with no int8 layer',
    (options) => ablate(FASHION, options),
    { ...IMAGE_OPTIONS, precision: 'weights' },
    /no layer runs/,
    {},
    /one more Q\/DQ pair/,
  ],
  [
    'the naive placement to ablate',
    (options) => ablate(FASHION, options),
    { ...IMAGE_OPTIONS, placement: 'naive' },
    /always makes/,
    { placement: { placement: 'paper' } },
    /one more Q\/DQ pair/,
  ],
  [
    'agreement with no task metric',
    async (options) => validate(FASHION, (await quantize(FASHION, { precision: 'weights' })).model, options),
    { data: fixture('calib'), task: 'none', minAgreement: 90 },
    /needs predictions/,
    { task: { task: 'classes' }, 'min-sqnr': { minSqnr: 20 } },
  ],
])('the advice on %s works', async (_, call, options, pattern, values, harmless = /^$/) => {
  const [message] = (await collectMessages(call, options)).filter((text) => pattern.test(text));
  const advised = parseAdvisedOptions(message, values);
  expect(advised).not.toEqual({});
  expect((await collectMessages(call, { ...options, ...advised })).filter((text) => !harmless.test(text))).toEqual([]);
});
