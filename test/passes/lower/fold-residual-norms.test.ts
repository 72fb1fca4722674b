import { expect, test } from 'vitest';
import { foldResidualNorms } from '../../../src/passes/lower/activations/fold-residual-norms.js';
import { model } from '../../support/build.js';
import { after, untouched } from '../../support/rewrites.js';
import { nodesOf, quantized } from '../../support/run.js';

const activated = (net, x) => net.op('Relu', net.norm(x));
const firstSum = (net, x) => net.op('Add', [net.conv(x), net.conv(x, { k: 1 })]);
const unit = (net, sum, activate = activated) => net.op('Add', [sum, net.conv(activate(net, sum))]);
const stage = (net, x) => unit(net, unit(net, firstSum(net, x)));
const classifier = (net, x) => net.op('Gemm', [net.op('Flatten', x), net.noise([10, 16])], { transB: 1 });

/** A norm whose first channel has this scale and bias, and whose others do nothing. */
const normWith =
  (scale, bias, variance = 1.2) =>
  (net, x) => {
    const channels = (first, rest) => net.floats(Array(16).fill(rest).with(0, first));
    return net.op(
      'Relu',
      net.op('BatchNormalization', [x, channels(scale, 1), channels(bias, 0), channels(0, 0), channels(variance, 1)]),
    );
  };

test.each([
  ['a Conv', (net, y) => net.conv(y), ['Conv']],
  ['a pool and a classifier', (net, y) => classifier(net, net.pool(y)), ['GlobalAveragePool', 'Flatten', 'Gemm']],
  ['a pool alone', (net, y) => net.pool(y), ['GlobalAveragePool', 'Mul']],
])('a stage that ends in %s keeps only its Relus', async (_, head, types) =>
  expect(await after(foldResidualNorms, (net, x) => head(net, activated(net, stage(net, x))))).toEqual([
    ...['Conv', 'Conv', 'Add', 'Relu', 'Conv', 'Add', 'Relu', 'Conv', 'Add', 'Relu'],
    ...types,
  ]),
);

test('a norm that stays between two that go reads the true sum', async () => {
  const make = (net, x) => net.conv(activated(net, unit(net, unit(net, firstSum(net, x)), normWith(-1, 0))));
  expect((await after(foldResidualNorms, make)).filter((type) => type === 'BatchNormalization')).toHaveLength(1);
});

test('a mild scale and bias are no obstacle', async () =>
  expect(await after(foldResidualNorms, (net, x) => unit(net, firstSum(net, x), normWith(0.5, 1)))).not.toContain(
    'BatchNormalization',
  ));

const withSum = (outputs) => (net, x) => outputs(net, firstSum(net, x), x);
test.each([
  ['a negative scale', withSum((net, sum) => unit(net, sum, normWith(-1, 0)))],
  ['a scale of zero', withSum((net, sum) => unit(net, sum, normWith(0, 0)))],
  ['a threshold far outside the data', withSum((net, sum) => unit(net, sum, normWith(0.01, 1)))],
  ['folded statistics', withSum((net, sum) => unit(net, sum, normWith(1, 0, 1)))],
  [
    'a sum that the next Add broadcasts',
    (net, x) => {
      const sum = net.op('Add', [net.conv(x, { to: 2, k: 1 }), net.conv(x, { to: 2 })]);
      const next = net.op('Conv', [net.op('Unsqueeze', [net.pool(x), net.ints([4])]), net.noise([2, 16, 1, 1, 1])]);
      return [net.conv(net.op('Relu', net.norm(sum, 2)), { from: 2 }), net.op('Add', [sum, next])];
    },
  ],
  ['a Relu6', withSum((net, sum) => unit(net, sum, (_, y) => net.relu6(net.norm(y))))],
  ['a sum that is an output', withSum((net, sum) => [sum, unit(net, sum)])],
  ['a sum that a pool reads', withSum((net, sum) => [net.pool(sum), unit(net, sum)])],
  ['a Relu that is an output', withSum((net, sum) => activated(net, sum))],
  ['a sum that no Conv feeds directly', (net, x) => unit(net, net.op('Add', [x, net.block(x)]))],
  ['a branch that others read', (net, x) => [net.conv(x)].flatMap((y) => [y, unit(net, net.op('Add', [x, y]))])],
  ['a branch that is broadcast', (net, x) => unit(net, net.op('Add', [x, net.conv(x, { to: 1 })]))],
  ['a next branch that ends in a Relu', withSum((net, sum) => net.op('Add', [sum, net.block(activated(net, sum))]))],
])('leaves %s', (_, make) => untouched(foldResidualNorms, make));

test.each([{}, { effort: 'fast' }, { perTensor: true }])(
  'with %o, the Relus run on the quantized sums',
  async (options) => {
    const source = model((net, x) => classifier(net, net.pool(activated(net, stage(net, x)))));
    const { graph, kernels, sqnr } = await quantized(source, { precision: 'int8', ...options });
    expect(nodesOf(graph, 'Clip').map(({ input }) => input.producer.type)).toEqual([
      'QuantizeLinear',
      'QuantizeLinear',
    ]);
    expect(kernels.operators).toMatchObject({ QLinearConv: 4, QLinearAdd: 3, Clip: 2, QuantizeLinear: 1 });
    expect(kernels.operators).not.toHaveProperty('DequantizeLinear');
    expect(sqnr).toBeGreaterThan(30);
  },
);
