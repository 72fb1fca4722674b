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
  // The page's styles have variables of the same form, and a few messages quote other tools.
  const files = readdirSync(join(ROOT, 'src'), { recursive: true }).filter(
    (name) => /\.ts$/.test(name) && !/report\/(html|gallery)/.test(name),
  );
  const texts = files.map((name) => readFileSync(join(ROOT, 'src', name), 'utf8').replace(/optimum-cli.*/g, ''));
  expect([...new Set(texts.flatMap((text) => text.match(FLAG) ?? []))].filter((flag) => !known.has(flag))).toEqual([]);
});

/** The options that a message's flags stand for. `values` fills the places that it leaves to the user. */
function optionsIn(message, values) {
  const options = {};
  const advice = message
    .split(/\. (?=[A-Z])/)
    .at(-1)
    .replace(/, or --mean.*/, '');
  for (const [, flag, given] of advice.matchAll(/--([a-z-]*[a-z])(?: (\S*[^\s.,]))?/g)) {
    const name = flag.replace(/-(\w)/g, (_, letter) => letter.toUpperCase());
    const numbers = given?.split(',').map(Number);
    const own = ['mean', 'std'].includes(name) ? numbers : Number.isNaN(numbers?.[0]) ? given : numbers?.[0];
    Object.assign(options, values[flag] ?? { [name]: own });
  }
  return options;
}

async function saidBy(call, options) {
  try {
    const result = await call(options);
    return [...result.warnings, ...(result.naive ? [describeAblation(result)] : [])];
  } catch (error) {
    return [`error: ${error.message}`];
  }
}

const PICTURES = { calib: fixture('calib'), samples: 16, effort: 'fast' };
const quantizing = (source) => (options) => quantize(source, options);
const open = model((net, x) => net.pool(net.block(x, { from: 1 })), { shape: [1, 1, 'h', 'w'] });
const scaled = model((net, x) => net.op('Mul', [net.pool(net.block(x, { from: 1 })), net.input('gain', [1])]), {
  shape: [1, 1, 8, 8],
});

/** Its inputs are in units that differ by five powers of ten, and one scale for each row of weights loses the small ones. */
const UNITS = Array.from({ length: 64 }, (_, i) => 10 ** (-2 + (5 * i) / 63));
const uneven = model(
  (net, x) =>
    net.op('MatMul', [
      x,
      net.floats(
        net.random.normals(64 * 256).map((v, at) => v / UNITS[at >> 8]),
        [64, 256],
      ),
    ]),
  { shape: [1, 64] },
);
const inUnits = samples(uneven, 40).map(({ x }) => ({ x: { ...x, data: x.data.map((v, i) => v * UNITS[i]) } }));

/** Its second layer takes small differences of large values, which min/max grids lose. */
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
  ['no samples', quantizing(FASHION), {}, /--calib is missing/, {}, /made-up/],
  ['a made-up sample', quantizing(FASHION), { precision: 'weights' }, /made-up/, { calib: PICTURES }],
  ['an open size', quantizing(open), PICTURES, /no fixed size/, { size: { size: [8, 8] } }],
  [
    'an open size to time',
    (options) => bench(open, options),
    { runs: 1 },
    /no fixed size/,
    { size: { size: [8, 8] }, shape: {} },
  ],
  ['a side input', quantizing(scaled), PICTURES, /cannot fill/, { input: { inputs: { gain: 2 } } }],
  [
    'a grey model on the wrong scale',
    quantizing(FASHION),
    { ...PICTURES, mean: [0], std: [0.002] },
    /likely wrong/,
    {},
  ],
  ['a mean for 0..255', quantizing(FASHION), { ...PICTURES, mean: [114], std: [57] }, /for 0..255/, {}],
  ['poor stored weights', quantizing(uneven), { calib: inUnits, precision: 'weights' }, /FP32/, {}],
  [
    'a poor result',
    quantizing(fragile),
    { calib: samples(fragile, 40), effort: 'fast', precision: 'int8' },
    /accuracy target/,
    {},
  ],
  [
    'an ablation with nothing in integers',
    (options) => ablate(FASHION, options),
    { ...PICTURES, precision: 'weights' },
    /no layer runs/,
    {},
    /one more pair/,
  ],
  [
    'the naive placement to ablate',
    (options) => ablate(FASHION, options),
    { ...PICTURES, placement: 'naive' },
    /always makes/,
    { placement: { placement: 'paper' } },
    /one more pair/,
  ],
  [
    'agreement with no answers',
    async (options) => validate(FASHION, (await quantize(FASHION, { precision: 'weights' })).model, options),
    { data: fixture('calib'), task: 'none', minAgreement: 90 },
    /needs answers/,
    { task: { task: 'classes' }, 'min-sqnr': { minSqnr: 20 } },
  ],
])('the advice on %s works', async (_, call, options, pattern, values, harmless = /^$/) => {
  const [message] = (await saidBy(call, options)).filter((text) => pattern.test(text));
  const advised = optionsIn(message, values);
  expect(advised).not.toEqual({});
  expect((await saidBy(call, { ...options, ...advised })).filter((text) => !harmless.test(text))).toEqual([]);
});
