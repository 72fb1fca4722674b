/** Tests that the report finds the layers that cause a model's error, and that the flags which it offers fix them. */

import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { globToRegExp } from '../../src/common/glob.js';
import { quantize, validate } from '../../src/index.js';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';
import { findModelLayers, listDistinctLayers } from '../../src/quantization/plan/model-layers.js';
import { formatLayerFlag } from '../../src/report/layer-flag.js';
import { model } from '../support/build.js';
import { graphOf, run, samples, scratch } from '../support/run.js';

const unescapeHtml = (markup) => markup.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code));

/** Runs a command with a report, and returns its result with the page's costliest layers and accumulated SQNRs. */
async function withReport(command) {
  const report = join(scratch(), 'report.html');
  const result = await command(report);
  const page = readFileSync(report, 'utf8');
  const rowPattern = /"text">([^<]*)<\/td><td class="scheme">([^<]*)<.*?"number">([\d.]+)%.*?"flags">(.*?)<\/code>/gs;
  const rows = [...page.matchAll(rowPattern)].map(([, name, scheme, share, flags]) => ({
    name: unescapeHtml(name),
    flags: unescapeHtml(flags.replace(/<.*?>/g, '')),
    scheme,
    share: Number(share),
  }));
  const sqnrs = [...page.matchAll(/r="3"><title>([^<]*): ([-\d.]+) dB/g)].map(([, name, db]) => [name, Number(db)]);
  return { result, page, rows, sqnrs: Object.fromEntries(sqnrs) };
}

/** Returns the values that a POSIX shell passes for pasted `--layer` flags. */
function paste(flags) {
  const output = execFileSync('sh', ['-c', `printf '%s\\0' ${flags}`], { encoding: 'utf8' });
  return output.split('\0').filter((_, index) => index % 2);
}

function named(value, name) {
  value.producer.name = name;
  return value;
}

/**
 * Builds an inverted residual block with a squeeze-and-excite gate that hardly varies. With an `imbalance`, half of the
 * depthwise Conv's input channels are that many times narrower, and its weights make up for that.
 */
function gatedBlock(imbalance) {
  const getGain = (channel) => (channel % 2 ? imbalance : 1);
  return model((net, x) => {
    const expanded = named(net.conv(x, { k: 1, gain: (channel) => 1 / getGain(channel) }), 'expand');
    const weights = net.noise([16, 1, 3, 3], getGain);
    const depthwise = net.op('Conv', [net.op('Relu', expanded), weights], { group: 16, pads: [1, 1, 1, 1] });
    const features = net.op('Relu', named(depthwise, 'depthwise'));
    const squeezed = net.op('Relu', named(net.conv(net.pool(features), { k: 1 }), 'se.reduce'));
    const gate = net.op('Sigmoid', named(net.conv(squeezed, { k: 1, gain: () => 0.02 }), 'se.expand'));
    const projected = named(net.conv(net.op('Mul', [features, gate]), { k: 1 }), 'project');
    return named(net.conv(net.op('Add', [projected, x]), { k: 1 }), 'head');
  });
}

/** Quantizes every Conv's input and weights as another tool would. `coarseness` multiplies the scales of some layers' inputs. */
async function quantizeNaively(source, feeds, coarseness = {}) {
  const graph = graphOf(source);
  const convs = graph.nodes().filter(({ type }) => type === 'Conv');
  const observed = await run(graph.extractOutputs(convs.map(({ input }) => input.name)), feeds);
  const getPeak = (values) => values.reduce((peak, value) => Math.max(peak, Math.abs(value)), 0);
  for (const conv of convs) {
    const peak = Math.max(...observed.map((tensors) => getPeak(tensors[conv.input.name].data)));
    const scale = graph.scalar(((coarseness[conv.name] ?? 1) * peak) / 127);
    const zeroPoint = graph.scalar(128, 'uint8');
    const rounded = graph.op('QuantizeLinear', [conv.input, scale, zeroPoint]);
    conv.setInput(0, graph.op('DequantizeLinear', [rounded, scale, zeroPoint]));
    const { dims } = conv.inputs[1].constant;
    const weights = [...conv.inputs[1].constant.numbers()];
    const size = weights.length / dims[0];
    const scales = Array.from(
      { length: dims[0] },
      (_, row) => getPeak(weights.slice(row * size, (row + 1) * size)) / 127,
    );
    const integers = weights.map((weight, index) => Math.round(weight / scales[Math.floor(index / size)]));
    const stored = [Tensor.from('int8', integers, dims), Tensor.from('float32', scales)].map((tensor) =>
      graph.constant(tensor),
    );
    conv.setInput(1, graph.op('DequantizeLinear', stored, { axis: 0 }));
  }
  graph.prune();
  return graph;
}

describe("validate, on another tool's model", () => {
  const validateWithReport = (source, quantized, data) =>
    withReport((report) => validate(source, encodeGraph(quantized), { data, report }));

  test('blames the planted layer, and not the squeeze-and-excite branch where the SQNR is lowest', async () => {
    const source = gatedBlock(20);
    const feeds = samples(source, 8);
    const quantized = await quantizeNaively(source, feeds, { 'se.reduce': 100 });
    const { rows, sqnrs, page } = await validateWithReport(source, quantized, feeds);
    expect(sqnrs['se.reduce']).toBeLessThan(sqnrs.depthwise - 6);
    expect(rows[0]).toMatchObject({
      name: 'depthwise',
      scheme: 'w8a8-static',
      flags: '--layer "depthwise=fp32" --layer "expand=fp32"',
    });
    expect(rows[0].share).toBeGreaterThan(60);
    expect(page).not.toContain('rough guide');
  });

  test.each(['expand', 'project', 'head'])(
    'blames %s if its input is too coarse, and no layer after it',
    async (name) => {
      const source = gatedBlock(1);
      const feeds = samples(source, 8);
      const { rows } = await validateWithReport(source, await quantizeNaively(source, feeds, { [name]: 20 }), feeds);
      expect([rows[0].name, rows[0].share > 90]).toEqual([name, true]);
    },
  );

  test('finds a wrong bias', async () => {
    const source = gatedBlock(1);
    const feeds = samples(source, 8);
    const quantized = await quantizeNaively(source, feeds);
    const [, , bias] = quantized.nodes().find(({ name }) => name === 'project').inputs;
    bias.setConstant(Tensor.from('float32', Array(16).fill(0.5)));
    const { rows } = await validateWithReport(source, quantized, feeds);
    expect([rows[0].name, rows[0].share > 90]).toEqual(['project', true]);
  });

  test('ranks nothing if a tensor keeps its name but changes its meaning', async () => {
    const build = (order) =>
      model((net, x) => {
        const permutation = net.floats(
          order.flatMap((from) => order.map((_, index) => Number(index === from))),
          [16, 16, 1, 1],
        );
        return net.conv(net.op('Conv', [net.op('Conv', [x, permutation]), permutation]));
      });
    const identity = [...Array(16).keys()];
    const source = build(identity);
    const feeds = samples(source, 8);
    const { rows, page } = await validateWithReport(
      source,
      await quantizeNaively(build(identity.toReversed()), feeds),
      feeds,
    );
    expect([rows, page.includes('cannot be ranked')]).toEqual([[], true]);
  });

  test('does not take equalization for an error', async () => {
    // The two blocks compute the same function, with different scales between their first two layers.
    const [source, equalized] = [gatedBlock(20), gatedBlock(1)];
    const feeds = samples(source, 8);
    const { rows } = await validateWithReport(source, await quantizeNaively(equalized, feeds, { head: 20 }), feeds);
    expect([rows[0].name, rows[0].share > 90]).toEqual(['head', true]);
  });
});

describe('quantize', () => {
  const getSqnr = ({ fidelity }) => fidelity.outputs[0].sqnr;

  /** Builds three MatMuls. The second one's input has a large offset for each token, which its weights cancel. */
  const outlierModel = model(
    (net, x) => {
      const first = named(net.op('MatMul', [x, net.noise([128, 128])]), 'first');
      const offsets = net.floats(
        Array.from({ length: 16 }, (_, token) => (token % 2 ? 30 : -30)),
        [16, 1],
      );
      // Each column of weights sums to zero.
      const half = net.random.normals(64 * 128).map((weight) => weight / 12);
      const weights = net.floats([...half, ...half.map((weight) => -weight)], [128, 128]);
      const shifted = net.op('Add', [net.op('Tanh', first), offsets]);
      const second = named(net.op('MatMul', [shifted, weights]), 'second "$HOME" *');
      return named(net.op('MatMul', [net.op('Tanh', second), net.noise([128, 128])]), 'second "$HOME" too');
    },
    { shape: [1, 16, 128] },
  );

  test.skipIf(process.platform === 'win32').each([
    ['static quantization', { precision: 'int8' }, 'w8a8-static', 'fp32'],
    ['dynamic quantization', { layers: ['*=w8a8-dynamic'] }, 'w8a8-dynamic', 'fp32'],
    ['an NPU', { target: 'qnn', layers: ['*=w8a8-static'] }, 'w8a8-static', 'w8a16-static'],
  ])('under %s, the first flag raises the SQNR, and its layer alone changes', async (_, flags, scheme, remedy) => {
    const options = { calib: samples(outlierModel, 16), effort: 'fast', ...flags };
    const before = await withReport((report) => quantize(outlierModel, { ...options, report }));
    expect(before.rows[0]).toMatchObject({ name: 'second "$HOME" *', scheme });

    const layers = [...(flags.layers ?? []), ...paste(before.rows[0].flags)];
    const after = await withReport((report) => quantize(outlierModel, { ...options, layers, report }));
    expect(after.result.layers.map((entry) => entry.scheme)).toEqual([scheme, remedy, scheme]);
    expect(getSqnr(after.result)).toBeGreaterThan(getSqnr(before.result) + 2);
    if (remedy === 'fp32') expect(after.rows.map(({ name }) => name).sort()).toEqual(['first', 'second "$HOME" too']);
  });

  test.skipIf(process.platform === 'win32')(
    'the flags of a static Conv also keep the Conv before it from rounding its input',
    async () => {
      const source = model((net, x) => {
        // The first and the last eight channels are nearly equal, and the second Conv amplifies their difference.
        // The first one's weights are whole int8 steps, so they add no error.
        const steps = Array.from({ length: 8 * 16 }, (_, i) => (i % 16 ? net.random.int(200) - 100 : 127));
        const pairedWeights = [...steps, ...steps.map((step, i) => (i % 16 ? step + net.random.int(5) - 2 : step))].map(
          (step) => step / 256,
        );
        const first = named(net.op('Conv', [x, net.floats(pairedWeights, [16, 16, 1, 1])]), 'first');
        const differences = Array.from({ length: 8 * 16 }, (_, i) => [1, -1][((i % 16) - Math.floor(i / 16)) / 8] ?? 0);
        const second = named(net.op('Conv', [net.op('Relu', first), net.floats(differences, [8, 16, 1, 1])]), 'second');
        return named(net.conv(second, { from: 8 }), 'third');
      });
      const options = { calib: samples(source, 16), precision: 'int8', effort: 'fast', target: 'cpu-vnni' };
      const { result, rows } = await withReport((report) => quantize(source, { ...options, report }));
      const layers = paste(rows[0].flags);
      expect(layers).toEqual(['second=fp32', 'first=fp32']);
      expect(getSqnr(await quantize(source, { ...options, layers }))).toBeGreaterThan(getSqnr(result) + 10);
    },
  );

  test('a model with no quantized layer gets no table', async () => {
    const options = { calib: samples(outlierModel, 8), precision: 'fp16' };
    const { page } = await withReport((report) => quantize(outlierModel, { ...options, report }));
    expect([page.includes('Accumulated error'), page.includes('Costliest layers')]).toEqual([true, false]);
  });
});

describe.skipIf(process.platform === 'win32')('a flag', () => {
  /** Returns, for each Conv of a model, the indices of the layers that its pasted flag matches. */
  function matchFlags(nodeFields) {
    const graph = graphOf(model((net, x) => nodeFields.reduce((value) => net.conv(value), x)));
    for (const [index, node] of graph.nodes().entries()) Object.assign(node, nodeFields[index]);
    const layers = listDistinctLayers(...findModelLayers([graph]));
    return layers.map((layer) => {
      const regExp = globToRegExp(paste(formatLayerFlag(layer, 'fp32', layers))[0].replace(/=fp32$/, ''));
      return layers.flatMap(({ name, aliases }, index) =>
        [name, ...aliases].some((text) => regExp.test(text)) ? index : [],
      );
    });
  }

  test('matches only its own layer, whatever characters the name has', () => {
    const names = ['a*', 'a?', 'ab', 'a\\*', 'a\\', "it's `pwd`!", 'x=1 [0] (y)', 'two\nlines', '-f'];
    expect(matchFlags(names.map((name) => ({ name })))).toEqual(names.map((_, index) => [index]));
  });

  test('tells apart two calls of one module', () => {
    const calls = ['conv_1', 'conv_2'].map((name) => ({ name, modulePath: 'shared' }));
    expect(matchFlags(calls)).toEqual([[0], [1]]);
  });
});
