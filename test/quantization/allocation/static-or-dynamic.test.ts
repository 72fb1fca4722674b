/** Tests how allocation chooses between static and dynamic quantization for each layer. */

import { expect, test } from 'vitest';
import { model } from '../../support/build.js';
import { addDense, toSchemes } from '../../support/layers.js';
import { nodesOf, quantized, samples } from '../../support/run.js';

/** Creates two Convs, whose pixels then go through a dense layer as tokens. */
function createHybrid() {
  const make = (net, x) => {
    const features = net.block(net.block(x, { from: 64, to: 64 }), { from: 64, to: 256 });
    const tokens = net.op('Transpose', net.op('Reshape', [features, net.ints([1, 256, 256])]), { perm: [0, 2, 1] });
    // A few tokens get massive activations, which no one range suits.
    const gains = net.floats(
      Array.from({ length: 256 }, (_, token) => (token < 2 ? 80 : 1)),
      [256, 1],
    );
    // Cubing gives each token outliers of its own too, which only a rotation spreads.
    const output = addDense(net, net.op('Mul', [net.op('Pow', [tokens, 3]), gains]), 'dense', 256, 1024);
    return net.op('LayerNormalization', [output, net.floats(Array(1024).fill(1))]);
  };
  return model(make, { shape: [1, 64, 16, 16], opset: 17 });
}

test('one graph gets static Convs and a dynamic dense layer, which is more accurate than all static', async () => {
  const source = createHybrid();
  const feeds = samples(source, 28);
  const mixed = await quantized(source, { feeds });
  expect(toSchemes(mixed.layers)).toEqual({ Conv: 'w8a8-static', Conv_2: 'w8a8-static', dense: 'w8a8-dynamic' });
  expect(mixed.kernels).toMatchObject({ floatConvs: 0, integerMatMuls: 1 });
  const allStatic = await quantized(source, { feeds, precision: 'int8' });
  expect(toSchemes(allStatic.layers).dense).toBe('w8a8-static');
  expect(mixed.sqnr).toBeGreaterThan(allStatic.sqnr + 6);
});

test('a target with no dynamic kernel never gets that scheme', async () => {
  const source = createHybrid();
  const { layers } = await quantized(source, { feeds: samples(source, 20), target: 'openvino' });
  expect(layers.map(({ scheme }) => scheme)).not.toContain('w8a8-dynamic');
});

test('a Transpose between two float nodes is not quantized', async () => {
  // As in ConvNeXt, a channels-last layer is added to a channels-first residual, which a Conv reads.
  const make = (net, x) => {
    const residual = net.conv(x, { from: 64, to: 64, k: 1 });
    const hidden = addDense(net, net.op('Transpose', residual, { perm: [0, 2, 3, 1] }), 'dense', 64, 64);
    const sum = net.op('Add', [net.op('Transpose', hidden, { perm: [0, 3, 1, 2] }), residual]);
    return net.conv(sum, { from: 64, to: 64, k: 1 });
  };
  const source = model(make, { shape: [1, 64, 8, 8], opset: 17 });
  const { graph } = await quantized(source, { feeds: samples(source, 20), layers: ['Conv*=w8', 'dense=w8a8-dynamic'] });
  expect(nodesOf(graph, 'QuantizeLinear')).toEqual([]);
});

test("attention's scale stays in float after a dynamic layer", async () => {
  const make = (net, x) => {
    const project = (name, perm) => {
      const heads = net.op('Reshape', [addDense(net, x, name), net.ints([1, 64, 4, 32])]);
      return net.op('Mul', [net.op('Transpose', heads, { perm }), 0.4]);
    };
    const scores = net.op('MatMul', [project('query', [0, 2, 1, 3]), project('key', [0, 2, 3, 1])]);
    return addDense(net, net.op('Softmax', scores), 'output', 64, 128);
  };
  const source = model(make, { shape: [1, 64, 128], opset: 17 });
  const layers = ['query=w8a8-dynamic', 'key=w8a8-dynamic', 'output=w8a8-static'];
  const { graph } = await quantized(source, { feeds: samples(source, 20), layers });
  expect(nodesOf(graph, 'Conv')).toEqual([]);
});
