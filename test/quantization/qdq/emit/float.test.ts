/** Tests the rewrites that speed up the float nodes of a quantized graph. */
import { describe, expect, test } from 'vitest';
import { countKernels } from '../../../../src/evaluation/kernels/kernels.js';
import { POST_QUANTIZATION_REWRITES } from '../../../../src/quantization/qdq/emit/emit.js';
import { model } from '../../../support/build.js';
import { atAnySize, untouched } from '../../../support/rewrites.js';
import { quantized, rewritten } from '../../../support/run.js';

describe('a linear Resize', () => {
  const resize = (net, x, attributes = {}, scales = [1, 1, 2, 2]) =>
    net.op('Resize', [x, undefined, net.floats(scales)], { mode: 'linear', ...attributes });

  test.each(['half_pixel', 'align_corners', 'asymmetric'])('by %s runs in the NCHWc layout', async (mode) => {
    const make = (net, x) => resize(net, x, { coordinate_transformation_mode: mode }, [1, 1, 2, 3]);
    expect(await atAnySize(POST_QUANTIZATION_REWRITES, make)).toEqual(['Conv', 'Resize']);
    expect((await countKernels(await rewritten(model(make), POST_QUANTIZATION_REWRITES))).operators).toMatchObject({
      Upsample: 1,
    });
  });

  test.each([
    ['few channels', resize, { shape: [1, 3, 8, 8] }],
    ['an input that is in NCHWc already', (net, x) => resize(net, net.block(x)), {}],
    ['a factor that is not whole', (net, x) => resize(net, x, {}, [1, 1, 2.5, 2]), {}],
    ['another mode', (net, x) => resize(net, x, { mode: 'cubic' }), {}],
  ])('with %s stays', (_, make, options) => untouched(POST_QUANTIZATION_REWRITES, make, options));

  test.each([
    ['Concat', (net, parts) => net.conv(net.op('Concat', parts, { axis: 1 }), { from: 32 })],
    ['Add', (net, parts) => net.conv(net.op('Add', parts))],
  ])('does not keep the %s after it in float', async (type, join) => {
    const source = model((net, x) => {
      const skip = net.block(x);
      return join(net, [skip, resize(net, net.block(skip, { strides: [2, 2] }))]);
    });
    const { kernels, sqnr } = await quantized(source, { precision: 'int8' });
    expect(kernels.operators).toMatchObject({ [`QLinear${type}`]: 1, QLinearConv: 3 });
    expect(sqnr).toBeGreaterThan(28);
  });
});

describe('attention', () => {
  const attention =
    (between = (_net, scores) => scores, axis = -1) =>
    (net, x) => {
      const scores = net.op('MatMul', [x, net.op('Transpose', x, { perm: [0, 1, 3, 2] })]);
      return net.op('MatMul', [net.op('Softmax', between(net, net.op('Mul', [scores, 0.1])), { axis }), x]);
    };
  const softmaxes = async (make, positions) => {
    const open = (_, axis) => (axis === 2 ? positions : 1);
    const graph = await rewritten(model(make, { shape: ['batch', 3, 'positions', 8] }), POST_QUANTIZATION_REWRITES, {
      open,
    });
    return graph.nodes().filter(({ type }) => type === 'Softmax').length;
  };

  test('over many positions runs head by head', async () => expect(await softmaxes(attention(), 900)).toBe(3));

  test.each([
    ['few positions', attention(), 200],
    ['a bias for each head', attention((net, scores) => net.op('Add', [scores, net.noise([3, 1, 1])])), 900],
    ['a Softmax over the heads', attention(undefined, 1), 900],
  ])('with %s is not split', async (_, make, positions) => expect(await softmaxes(make, positions)).toBe(1));
});
