/** Tests that the README and the docs agree with what the code does. */

import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { quantize } from '../../src/index.js';
import { REWRITE_NAMES } from '../../src/quantization/schemes/rewrite-order.js';
import { model } from '../support/build.js';
import { cli, fixture, nodesOf, ROOT, run, scratch } from '../support/run.js';
import { formatSchemeTable } from '../support/scheme-table.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const blocks = (text, language) =>
  [...text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\`$`, 'gms'))].map(([, body]) => body);

test('the flag reference is the text of --help, and each command has an example', () => {
  const commands = [...cli(['--help']).stdout.matchAll(/^ {2}(\w+) \[options\]/gm)].map(([, name]) => name);
  const help = commands.map((name) => cli([name, '--help']).stdout);
  expect(blocks(read('docs/flags.md'), 'text')).toEqual(help);
  for (const [index, name] of commands.entries())
    expect(help[index]).toMatch(new RegExp(`Examples?:\\n  kenosis ${name} `));
});

test("the README's commands run, and the first prints the fields that it shows", () => {
  const folder = scratch();
  cpSync(join(ROOT, 'fixtures'), join(folder, 'fixtures'), { recursive: true });
  symlinkSync(join(ROOT, 'bin'), join(folder, 'bin'));
  // The install and test lines are what CI itself runs.
  const commands = blocks(read('README.md'), 'sh').flatMap((block) => block.match(/node bin\/kenosis\.js .*/g) ?? []);
  const runs = commands.map((command) => spawnSync('sh', ['-c', command], { cwd: folder, encoding: 'utf8' }));
  expect(runs.map(({ status, stderr }) => [status, stderr.replace(/^Step .*\n/gm, '')])).toEqual(
    Array(5).fill([0, '']),
  );
  const labels = (text) => text.match(/^[A-Z]\w+/gm);
  expect(labels(runs[0].stdout)).toEqual(labels(blocks(read('README.md'), 'text')[0]));
});

test('every link between pages leads somewhere', () => {
  const pages = [
    'README.md',
    ...readdirSync(join(ROOT, 'docs'))
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ];
  const targets = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]+)/g)].map(([, link]) => join(ROOT, dirname(page), link)),
  );
  expect(targets.length).toBeGreaterThan(10);
  expect(targets.filter((target) => !existsSync(target))).toEqual([]);
});

test('the page of rewrites has each one that the code has, in order, and no other', () =>
  expect([...read('docs/rewrites.md').matchAll(/^\| `([a-z\d-]+)` \|/gm)].map(([, name]) => name)).toEqual(
    REWRITE_NAMES,
  ));

test('the page of plans has the table of schemes that the code has', () =>
  expect(read('docs/plans.md')).toContain(`\n\n${formatSchemeTable()}\n\n`));

test("the method's worked example has the numbers that Kenosis writes", async () => {
  const weigh = (net, x) => net.op('Conv', [x, net.floats([0.635, -0.212], [1, 2, 1, 1]), net.floats([0.1])]);
  const source = model((net, x) => net.op('Relu', weigh(net, x)), { shape: [1, 2, 1, 1] });
  const feed = (...values) => ({ x: { type: 'float32', dims: [1, 2, 1, 1], data: Float32Array.of(...values) } });
  const calib = [feed(1.27, -1.27), feed(-1.27, 1.27)];
  const written = (await quantize(source, { calib, precision: 'int8', effort: 'fast' })).model;
  const [input, weights, bias] = nodesOf(written, 'Conv')[0].inputs.map(({ producer }) => producer);
  const [{ Relu }] = await run(written, [feed(0.8, -0.5)]);
  const figures = [
    `scale ${input.inputs[1].scalar.toFixed(2)} and zero point ${input.inputs[2].scalar}`,
    `quantized values ${weights.input.constant.numbers().join(' and ')}`,
    `the quantized value ${bias.input.scalar}`,
    `stands for ${Relu.data[0].toFixed(4)}`,
  ];
  expect(figures.filter((text) => !read('docs/method.md').replaceAll('\n', ' ').includes(text))).toEqual([]);
});

test("the flags that the method gives for the paper's setting give just that", async () => {
  const flags = /kenosis quantize model.onnx --calib .\/images (--placement paper.*)/.exec(read('docs/method.md'))[1];
  const [source, output] = ['model.onnx', 'out.onnx'].map((name) => join(scratch(), name));
  const activations = ['Relu', 'LeakyRelu', 'HardSwish'];
  const tower = (net, x) => activations.reduce((y, type) => net.op(type, net.conv(y)), net.conv(x, { from: 1 }));
  writeFileSync(
    source,
    model((net, x) => net.conv(tower(net, x)), { opset: 14, shape: [1, 1, 8, 8] }),
  );
  const { stdout } = cli([
    'quantize',
    source,
    '--calib',
    fixture('calib'),
    '-o',
    output,
    '--json',
    ...flags.split(' '),
  ]);
  const { floatLayers, rewrites } = JSON.parse(stdout);
  expect([floatLayers, rewrites.map(({ name }) => name)]).toEqual([[], ['detach-outputs']]);

  const convs = nodesOf(output, 'Conv');
  expect(convs.map((conv) => conv.output.soleConsumer.type)).toEqual([
    'QuantizeLinear',
    ...activations,
    'QuantizeLinear',
  ]);
  for (const { input, inputs } of nodesOf(output, 'QuantizeLinear'))
    expect([inputs[2].constant.type, inputs[2].scalar]).toEqual(['int8', input.producer?.type === 'Relu' ? -128 : 0]);
  for (const [index, { inputs }] of convs.entries()) {
    const [quantized, scales] = inputs[1].producer.inputs.map(({ constant }) => constant.numbers());
    const exact = nodesOf(source, 'Conv')[index].inputs[1].constant.numbers();
    const steps = exact.map((weight, i) => weight / scales[Math.floor((i * scales.length) / exact.length)]);
    // The limit on pair sums, which prevents int16 saturation, may move a weight by one more step.
    expect(steps.filter((step, i) => Math.abs(step - quantized[i]) > 0.501).length).toBeLessThan(exact.length / 100);
    expect(inputs[2].producer.input.constant.type).toBe('int32');
  }
});
