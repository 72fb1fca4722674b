/** Tests the rewrites that replace the operators which Qualcomm's NPU lacks or gets wrong. */

import { expect, test } from 'vitest';
import { DECOMPOSED_CASES, NATIVE_CASES } from '../../../bench/npu-cases.js';
import { NPU_OPERATORS } from '../../../src/backends/targets/npu-operators.js';
import { quantize } from '../../../src/index.js';
import { decomposeBatchNorm } from '../../../src/passes/lower/npu/decompose-batch-norm.js';
import { decomposeCeilModePool } from '../../../src/passes/lower/npu/decompose-ceil-mode-pool.js';
import { decomposeClip } from '../../../src/passes/lower/npu/decompose-clip.js';
import { decomposeGroupNorm } from '../../../src/passes/lower/npu/decompose-group-norm.js';
import { decomposeMathOperators } from '../../../src/passes/lower/npu/decompose-math-operators.js';
import { decomposePadFill } from '../../../src/passes/lower/npu/decompose-pad-fill.js';
import { flattenLayerNorm } from '../../../src/passes/lower/npu/flatten-layer-norm.js';
import { unrollLstm } from '../../../src/passes/lower/npu/unroll-lstm.js';
import { model } from '../../support/build.js';
import { expectUntouched, nodesOf, rewritten, samples, typesOf } from '../../support/run.js';

const REWRITES = [
  decomposeMathOperators,
  decomposeBatchNorm,
  decomposeGroupNorm,
  flattenLayerNorm,
  decomposeClip,
  decomposePadFill,
  decomposeCeilModePool,
  unrollLstm,
];
const FOR_NPU = { target: 'qnn' };
const build = (make, shape = [2, 16, 7, 10]) => model(make, { shape, opset: 21 });
const pool = (attributes) => (net, x) =>
  net.op('AveragePool', x, { kernel_shape: [3, 2], strides: [2, 3], ...attributes });
const pad = (fill) => (net, x) => net.op('Pad', [x, net.ints([0, 0, 1, 2, 0, 0, 0, 1]), fill]);

/** Adds an LSTM over the 7 rows of a [7, 2, 10] input, and returns all its outputs. */
function addLstm(net, x, { direction = 'forward', hasStates = false, lengths = undefined, ...attributes } = {}) {
  const count = direction === 'bidirectional' ? 2 : 1;
  const states = hasStates ? [net.noise([count, 2, 6]), net.noise([count, 2, 6])] : [];
  const weights = [net.noise([count, 24, 10]), net.noise([count, 24, 6]), net.noise([count, 48])];
  const node = net.op('LSTM', [x, ...weights, lengths, ...states], {
    hidden_size: 6,
    direction,
    ...attributes,
  }).producer;
  for (const index of [1, 2]) node.setOutput(index, net.graph.createValue('state'));
  return node.results;
}

test.each([
  ['a BatchNormalization', (net, x) => net.norm(x)],
  ['a BatchNormalization of a matrix', (net, x) => net.norm(x), [3, 16]],
  ['a signed Clip', (net, x) => net.op('Clip', [x, -0.5, 1])],
  ['a Clip with no lower bound', (net, x) => net.op('Clip', [x, -3.4e38, 1])],
  ['a pool with ceil_mode', pool({ ceil_mode: 1 })],
  ['a padded pool with ceil_mode', pool({ ceil_mode: 1, pads: [1, 1, 1, 0] })],
  ['a pool that counts its padding', pool({ ceil_mode: 1, pads: [1, 1, 1, 0], count_include_pad: 1 })],
  [
    'a LayerNormalization over two axes',
    (net, x) => net.op('LayerNormalization', [x, net.noise([7, 10]), net.noise([7, 10])], { axis: 2 }),
  ],
  [
    'a LayerNormalization whose scale is broadcast',
    (net, x) => net.op('LayerNormalization', [x, net.noise([16, 1, 10])], { axis: 1 }),
  ],
  [
    'a GroupNormalization',
    (net, x) => net.op('GroupNormalization', [x, net.noise([16]), net.noise([16])], { num_groups: 4 }),
  ],
  ['a Softplus', (net, x) => net.op('Softplus', net.op('Mul', [x, 40]))],
  ['a ReduceL2', (net, x) => net.op('ReduceL2', [x, net.ints([1, 3])], { keepdims: 0 })],
  ['an LSTM', addLstm, [7, 2, 10]],
  ['a reversed LSTM', (net, x) => addLstm(net, x, { direction: 'reverse' }), [7, 2, 10]],
  [
    'a bidirectional LSTM with states',
    (net, x) => addLstm(net, x, { direction: 'bidirectional', hasStates: true }),
    [7, 2, 10],
  ],
])('%s becomes operators that the NPU runs', async (_, make, shape = undefined) => {
  const source = build(make, shape);
  const graph = await rewritten(source, REWRITES, FOR_NPU);
  expect(typesOf(graph)).not.toEqual(typesOf(source));
  expect(typesOf(graph).filter((type) => !NPU_OPERATORS.has(type) || type === 'Clip')).toEqual([]);
  expect(nodesOf(graph, 'AveragePool').filter((node) => node.number('ceil_mode', 0))).toEqual([]);
});

test("a Pad's fill becomes zero", async () => {
  const graph = await rewritten(build(pad(-2)), REWRITES, FOR_NPU);
  expect(typesOf(graph)).toEqual(['Sub', 'Pad', 'Add']);
  expect(nodesOf(graph, 'Pad')[0].inputs[2].scalar).toBe(0);
});

test('a Tanh with five axes becomes a Sigmoid', async () => {
  const graph = await rewritten(
    build((net, x) => net.op('Tanh', x), [1, 2, 3, 4, 5]),
    REWRITES,
    FOR_NPU,
  );
  expect(typesOf(graph)).toEqual(['Mul', 'Sigmoid', 'Mul', 'Add']);
});

test.each([
  ['ReLU6', (net, x) => net.relu6(x)],
  ['a pool that rounds down', pool({})],
  ['a Pad with zeros', pad(0)],
  ['a Pad with a mask value', pad(-1e9)],
  ['a LayerNormalization of the last axis', (net, x) => net.op('LayerNormalization', [x, net.noise([10])])],
  ['a Tanh of a feature map', (net, x) => net.op('Tanh', x)],
  ['an LSTM that clips', (net, x) => addLstm(net, x, { clip: { float: 0.5 } }), [7, 2, 10]],
])('%s is left alone', (_, make, shape = undefined) => expectUntouched(build(make, shape), REWRITES, FOR_NPU));

test('another target gets none of these rewrites', () =>
  expectUntouched(
    build((net, x) => net.op('Clip', [net.norm(x), -1, 1])),
    REWRITES,
  ));

test('the benchmark on the simulator has a case for each listed operator, and for no other', () => {
  expect(Object.keys(NATIVE_CASES).sort()).toEqual([...NPU_OPERATORS].sort());
  expect(Object.keys(DECOMPOSED_CASES)).toContain('LSTM');
});

test('an operator that is not listed is named in a warning, and an unrolled LSTM is not', async () => {
  const quantizeForNpu = (source) => quantize(source, { ...FOR_NPU, calib: samples(source, 20) });
  const unlisted = await quantizeForNpu(build((net, x) => net.conv(net.op('Erf', net.conv(x)))));
  expect(unlisted.warnings.join()).toMatch(/not known to run Erf/);
  const lstm = await quantizeForNpu(
    build((net, x) => addLstm(net, net.op('MatMul', [x, net.noise([32, 10])]))[0], [7, 2, 32]),
  );
  expect(lstm.warnings.join()).not.toMatch(/NPU/);
  expect(lstm.layers.map(({ scheme }) => scheme)).toEqual(Array(2).fill(expect.stringMatching(/static/)));
  expect(lstm.fidelity.outputs[0].sqnr).toBeGreaterThan(22);
});
