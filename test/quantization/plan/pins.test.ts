/** Tests `--layer`: any mix of schemes in one graph, and the errors for a scheme that a layer cannot take. */

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { inspect, quantize, validate } from '../../../src/index.js';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { formatInspectSummary } from '../../../src/report/inspect-summary.js';
import { model, random } from '../../support/build.js';
import { decoder, encoder, folderOf, mergedDecoder, texts } from '../../support/generators.js';
import { addDense, inspectSchemes, residualStack, toRules, toSchemes } from '../../support/layers.js';
import { FASHION, fixture, quantized, samples, scratch } from '../../support/run.js';

const CPU_SCHEMES = ['w8a8-static', 'w8a8-dynamic', 'w8-group', 'w4-group', 'w8', 'fp16', 'fp32'];
const nameLayers = (schemes) => Object.fromEntries(schemes.map((scheme, index) => [`layer${index}`, scheme]));

test('seven layers of one graph take seven schemes, each on its own kernel', async () => {
  const wanted = nameLayers(CPU_SCHEMES);
  const result = await quantized(residualStack(CPU_SCHEMES.length), { layers: toRules(wanted) });
  expect(toSchemes(result.layers)).toEqual(wanted);
  expect(result.kernels.operators).toMatchObject({ QGemm: 1, DynamicQuantizeMatMul: 1, MatMulNBits: 2 });
  expect(result.sqnr).toBeGreaterThan(24);
  const inspected = await inspect(result.model);
  expect(toSchemes(inspected.layers)).toEqual(wanted);
  expect(formatInspectSummary(inspected)).toMatch(/^layer3 +MatMul +w4-group +32$/m);
});

test('a later flag overrides an earlier one, and --exclude overrides both', async () => {
  const options = { layers: ['*=w8-group', 'layer1=w8'], exclude: ['layer2'] };
  const { layers } = await quantized(residualStack(3), options);
  expect(toSchemes(layers)).toEqual(nameLayers(['w8-group', 'w8', 'fp32']));
});

test('a pinned Conv stays in float, and the others still run in int8', async () => {
  const options = { calib: fixture('calib'), samples: 24, effort: 'fast', precision: 'int8' };
  const [, { name }] = (await inspect(FASHION)).layers;
  const { layers, kernels } = await quantize(FASHION, { ...options, layers: [`${name}=fp32`] });
  expect(layers.filter(({ scheme }) => scheme !== 'w8a8-static')).toMatchObject([{ name, scheme: 'fp32' }]);
  expect(kernels.floatConvs).toBe(1);
});

test('an NPU mixes 8-bit and 16-bit activations as pinned', async () => {
  const wanted = nameLayers(['w8a8-static', 'w8a16-static', 'w8a8-static']);
  const source = residualStack(3, { shape: [1, 32, 128] });
  const result = await quantize(source, { calib: samples(source, 32), target: 'qnn', layers: toRules(wanted) });
  expect(await inspectSchemes(result.model)).toEqual(wanted);
  expect(result.fidelity.outputs[0].sqnr).toBeGreaterThan(25);
});

test.each([
  ['a decoder', () => ({ 'model.onnx': decoder() })],
  [
    'the If branches of a decoder',
    () => ({ 'encoder_model.onnx': encoder(), 'decoder_model_merged.onnx': mergedDecoder() }),
  ],
])('schemes mix in %s', async (_, createFiles) => {
  const home = scratch();
  const source = folderOf(join(home, 'model'), createFiles());
  const [calib, data, output] = ['calib.txt', 'other.txt', 'out'].map((name) => join(home, name));
  writeFileSync(calib, texts(40).join('\n'));
  writeFileSync(data, texts(20, 4).join('\n'));
  const wanted = {
    MatMul_2: 'w8-group',
    MatMul_3: 'fp16',
    MatMul_6: 'w8',
    MatMul_7: 'w8a8-static',
    MatMul_8: 'w4-group',
  };
  const result = await quantize(source, { calib, output, layers: toRules(wanted) });
  expect(toSchemes(result.layers)).toMatchObject(wanted);
  expect(await inspectSchemes(output)).toMatchObject(wanted);
  expect((await validate(source, output, { data })).fidelity.answers.divergence).toBeLessThan(3e-3);
});

test('layers go by their module path, and their node names still match', async () => {
  const proto = decodeModel(residualStack(2));
  for (const [index, node] of proto.graph.node.filter(({ opType }) => opType === 'MatMul').entries()) {
    node.name = `node_MatMul_${index}`;
    const scopes = `['', 'blocks.${index}', 'blocks.${index}.fc', 'linear']`;
    node.metadataProps = [{ key: 'pkg.torch.onnx.name_scopes', value: scopes }];
  }
  const { layers } = await quantized(encodeModel(proto), { layers: ['blocks.0.*=w8', 'node_MatMul_1=w8-group'] });
  expect(toSchemes(layers)).toEqual({ 'blocks.0.fc': 'w8', 'blocks.1.fc': 'w8-group' });
});

describe('a bad --layer is refused', () => {
  const convs = model((net, x) => net.block(net.block(x)));
  test.each([
    ['with no scheme', convs, { layers: ['Conv'] }, /needs a glob and a scheme/],
    ['with an unknown scheme', convs, { layers: ['Conv=int3'] }, /names no scheme.*w8a8-static/],
    ['that matches nothing', convs, { layers: ['Conw=w8'] }, /matches no layer.*"Conv"/],
    [
      'for four bits in a Conv',
      convs,
      { layers: ['*=w4-group'] },
      /cannot take w4-group.*can take fp32, fp16, w8, w8a8-static\./,
    ],
    ['for 16-bit activations on a CPU', convs, { layers: ['Conv=w8a16-static'] }, /on --target cpu/],
    [
      'for static ranges without samples',
      convs,
      { layers: ['Conv=w8a8-static'], calib: undefined, precision: 'weights' },
      /without --calib/,
    ],
    [
      'for a kernel that is too new',
      residualStack(1),
      { layers: ['*=w8-group'], minRuntime: '1.17' },
      /at this --min-runtime/,
    ],
  ])('%s', (_, source, options, message) =>
    expect(quantize(source, { calib: samples(source, 8), ...options })).rejects.toMatchObject({
      code: 'invalid-option',
      message: expect.stringMatching(message),
    }),
  );
});

/** Creates a random graph of dense layers. Each reads an earlier tensor, so layers can be neighbours or share an input. */
function createRandomGraph(seed, layerCount) {
  const { pick } = random(seed);
  const followers = [
    (_net, y) => y,
    (net, y) => net.op('Relu', y),
    (net, y) => net.op('Tanh', y),
    (net, y, x) => net.op('Add', [y, x]),
    (net, y) => net.op('LayerNormalization', [y, net.floats(Array(128).fill(1)), net.noise([128])]),
  ];
  const make = (net, x) => {
    const tensors = [x];
    for (let index = 0; index < layerCount; index++) {
      const input = pick(tensors.slice(-2));
      const output = addDense(net, input, `layer${index}`);
      // Some layers have no bias.
      tensors.push(pick(followers)(net, pick([output, output.producer.input]), input));
    }
    return tensors.slice(1).reduce((total, tensor) => net.op('Add', [total, tensor]));
  };
  return model(make, {
    shape: pick([
      ['rows', 128],
      ['batch', 'tokens', 128],
    ]),
    opset: 17,
    seed,
  });
}

test.each([1, 2, 3, 4, 5, 6, 7, 8])('random schemes on random graph %i are followed, and fuse', async (seed) => {
  const { pick } = random(100 + seed);
  const schemes = Array.from({ length: 6 }, () => pick(CPU_SCHEMES));
  const source = createRandomGraph(seed, schemes.length);
  // The held-out samples have sizes that calibration did not see.
  const feeds = [
    ...samples(source, 12, { open: (_, axis) => 8 - axis }),
    ...samples(source, 8, { seed: 9, open: () => 3 }),
  ];
  const result = await quantized(source, { feeds, layers: toRules(nameLayers(schemes)) });
  expect(await inspectSchemes(result.model)).toEqual(nameLayers(schemes));
  const count = (pattern) => schemes.filter((scheme) => pattern.test(scheme)).length;
  expect(result.kernels.operators.MatMulNBits ?? 0).toBe(count(/group/));
  expect(result.kernels.integerMatMuls).toBe(count(/group|a8/));
  expect(result.sqnr).toBeGreaterThan(schemes.includes('w4-group') ? 17 : 28);
});
