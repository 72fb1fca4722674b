import { expect, test } from 'vitest';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { unfuseLayers } from '../../../src/passes/simplify/unfuse-layers.js';
import { float, model } from '../../support/build.js';
import { expectUntouched, PRECISIONS, quantized, rewritten, typesOf } from '../../support/run.js';

function withContrib(make, options) {
  const contrib = (net) => (type, inputs, attributes) => {
    const result = net.op(type, inputs, attributes);
    result.producer.domain = 'com.microsoft';
    return result;
  };
  const proto = decodeModel(model((net, x) => make(net, x, contrib(net)), options));
  proto.opsetImport.push({ domain: 'com.microsoft', version: 1 });
  return encodeModel(proto);
}

const conv = (attributes, residual = false) =>
  withContrib(
    (net, x, fused) =>
      fused('FusedConv', [x, net.noise([16, 16, 3, 3]), net.noise([16]), ...(residual ? [x] : [])], {
        pads: [1, 1, 1, 1],
        ...attributes,
      }),
    { shape: ['n', 16, 8, 8] },
  );
const gemm = (attributes) =>
  withContrib((net, x, fused) => fused('FusedGemm', [x, net.noise([16, 24]), net.noise([24])], attributes), {
    shape: ['n', 16],
  });

test.each([
  [['Conv', 'Relu'], conv({ activation: 'Relu' })],
  [['Conv', 'Clip'], conv({ activation: 'Clip', activation_params: { floats: [0, 0.5] } })],
  [['Conv', 'HardSigmoid'], conv({ activation: 'HardSigmoid', activation_params: { floats: [0.3, 0.4] } })],
  [['Conv', 'Add', 'Relu'], conv({ activation: 'Relu' }, true)],
  [['Gemm', 'LeakyRelu'], gemm({ activation: 'LeakyRelu', activation_alpha: float(0.2) })],
])('a fused layer becomes %j', async (types, source) =>
  expect(typesOf(await rewritten(source, unfuseLayers, { open: () => 3 }))).toEqual(types),
);

test('one with another activation stays', () => expectUntouched(gemm({ activation: 'Softplus' }), unfuseLayers));

test.each(PRECISIONS)('the weights inside a fused Attention are stored as int8, under %s', async (precision) => {
  const source = withContrib(
    (net, x, fused) => fused('Attention', [x, net.noise([64, 192]), net.noise([192])], { num_heads: 4 }),
    { shape: [1, 8, 64] },
  );
  const { graph, sqnr } = await quantized(source, { precision });
  expect(graph.values().find(({ constant }) => constant?.size === 64 * 192).constant.type).toBe('int8');
  expect(sqnr).toBeGreaterThan(30);
});
