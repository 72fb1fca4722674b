/** Tests that the README and the docs agree with what the code does. */

import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { quantize } from '../../src/index.js';
import { REWRITE_NAMES } from '../../src/quantization/schemes/rewrite-order.js';
import { model } from '../support/build.js';
import { listPages } from '../support/reference.js';
import { cli, fixture, nodesOf, ROOT, run, scratch } from '../support/run.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const blocks = (text, language) =>
  [...text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\`$`, 'gms'))].map(([, body]) => body);

test("the README's commands run, and the first prints the fields that it shows", () => {
  const folder = scratch();
  cpSync(join(ROOT, 'fixtures'), join(folder, 'fixtures'), { recursive: true });
  // The install and test lines are what CI itself runs.
  const commands = blocks(read('README.md'), 'sh').flatMap(
    (block) => block.match(/(?<=node bin\/kenosis\.js ).*/g) ?? [],
  );
  const runs = commands.map((command) => cli(command.split(' '), { cwd: folder }));
  expect(runs.map(({ status, stderr }) => [status, stderr.replace(/^Step .*\n/gm, '')])).toEqual(
    Array(4).fill([0, '']),
  );
  const labels = (text) => text.match(/^[A-Z]\w+/gm);
  expect(labels(runs[0].stdout)).toEqual(labels(blocks(read('README.md'), 'text')[0]));
});

test('every link between pages leads to a file, and to a heading in it', () => {
  const listAnchors = (page) =>
    [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const links = listPages().flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, anchor]) => ({
      page,
      target: path ? join(dirname(page), path) : page,
      anchor,
    })),
  );
  expect(links.length).toBeGreaterThan(100);
  const isBroken = ({ target, anchor }) =>
    !existsSync(join(ROOT, target)) || (anchor && !listAnchors(target).includes(anchor));
  expect(links.filter(isBroken)).toEqual([]);
});

test("every flag in the docs' commands is one that its command takes", () => {
  const help = read('docs/reference/cli.md').split('### kenosis ');
  const uses = listPages().flatMap((page) =>
    [...read(page).matchAll(/^ *kenosis (\w+) (.*)/gm)].flatMap(([, command, rest]) =>
      (rest.match(/--[\w-]+/g) ?? []).map((flag) => ({ page, command, flag })),
    ),
  );
  expect(uses.length).toBeGreaterThan(50);
  const isKnown = ({ command, flag }) =>
    new RegExp(`^ {2}(-\\w, )?${flag} `, 'm').test(help.find((text) => text.startsWith(command)));
  expect(uses.filter((use) => !isKnown(use))).toEqual([]);
});

test('the page of rewrites has each one that the code has, in order, and no other', () =>
  expect([...read('docs/reference/passes.md').matchAll(/^\| `([a-z\d-]+)` \|/gm)].map(([, name]) => name)).toEqual(
    REWRITE_NAMES,
  ));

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
  expect(
    figures.filter((text) => !read('docs/explanation/how-it-works.md').replaceAll('\n', ' ').includes(text)),
  ).toEqual([]);
});

test("the flags that the guide gives for the paper's setting give just that", async () => {
  const flags = /kenosis quantize model.onnx --calib .\/images (--placement paper.*)/.exec(
    read('docs/guides/reproducing-the-paper.md'),
  )[1];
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
