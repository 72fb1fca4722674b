/**
 * Quantizes randomly composed CNNs. `KENOSIS_SEEDS` sets how many.
 *
 * A tensor `t` is `{ value, channels, side }`, where `side` is its height and width for a 12×12 input.
 */

import { expect, test } from 'vitest';
import { float, Net } from '../support/build.js';
import { PRECISIONS, quantized, run, samples, sqnr } from '../support/run.js';

const widths = [4, 6, 8, 12, 16, 24];
/** Makes a step from a builder that keeps the tensor's shape. */
const keepingShape = (make) => (net, t) => ({ ...t, value: make(net, t.value, t.channels) });
const conv = (net, t, to, options = {}) => ({
  ...t,
  channels: to,
  value: net.conv(t.value, { from: t.channels, to, k: net.random.pick([1, 3]), ...options }),
});
/** Picks an earlier tensor of the same height and width that `fits`. */
const pickEarlier = (net, t, earlier, fits) =>
  net.random.pick(earlier.filter((other) => other.side === t.side && fits(other)));

/** The steps from which a graph is drawn. Each takes the latest tensor and the earlier ones, and returns a new tensor. */
const STEPS = [
  ...Array(4).fill((net, t) => conv(net, t, net.random.pick(widths), { gain: (c) => 0.6 + (c % 3) * 0.4 })),
  (net, t) => conv(net, t, t.channels, { group: t.channels }),
  (net, t) => conv(net, t, 8, { group: t.channels % 2 ? 1 : 2 }),
  ...['Relu', 'Relu', 'LeakyRelu', 'HardSwish', 'Identity', 'Dropout', 'Neg', 'Tanh'].map((type) =>
    keepingShape((net, x) => net.op(type, x)),
  ),
  keepingShape((net, x) => net.relu6(x)),
  keepingShape((net, x) => net.op('Clip', [x, -1, 2])),
  keepingShape((net, x) => net.op('HardSigmoid', x, { alpha: float(0.4) })),
  keepingShape((net, x) => net.op('Mul', [net.op('Sigmoid', x), x])),
  keepingShape((net, x) => net.op('Div', [net.op('Mul', [x, net.relu6(net.op('Add', [x, 3]))]), 6])),
  keepingShape((net, x, channels) => net.norm(x, channels)),
  keepingShape((net, x) => net.op(net.random.pick(['Add', 'Sub', 'Mul', 'Div']), [x, net.random.pick([-1.5, 0.5, 2])])),
  keepingShape((net, x) =>
    net.op(net.random.pick(['MaxPool', 'AveragePool']), x, { kernel_shape: [3, 3], pads: [1, 1, 1, 1] }),
  ),
  keepingShape((net, x) =>
    net.op('AveragePool', x, { kernel_shape: [3, 3], pads: [1, 1, 1, 1], count_include_pad: 1 }),
  ),
  (net, t) => {
    const branch = (value) => conv(net, { ...t, value }, t.channels).value;
    const sum = net.op('Add', [t.value, branch(t.value)]);
    return { ...t, value: net.op('Add', [sum, branch(net.op('Relu', net.norm(sum, t.channels)))]) };
  },
  (net, t) => {
    const widened = () => net.conv(net.block(t.value, { from: t.channels, to: 8 }), { from: 8, to: 24, k: 1 });
    return { ...t, channels: 24, value: net.op('Add', [widened(), widened()]) };
  },
  (net, t) => conv(net, conv(net, t, 40, { gain: (c) => (c % 3 ? 1 : 0) }), 12),
  (net, t) => {
    if (t.side !== 12) return t;
    const middle = net.block(conv(net, t, 128, { k: 1 }).value, { from: 128, to: 128 });
    return { ...t, value: net.op('Add', [t.value, net.conv(middle, { from: 128, to: t.channels, k: 1 })]) };
  },
  (net, t) => {
    if (t.side > 12) return t;
    const value = net.op('Resize', [conv(net, t, 24).value, undefined, net.floats([1, 1, 2, 2])]);
    return conv(net, { value, channels: 24, side: t.side * 2 }, 16, { k: 3 });
  },
  keepingShape((net, x) => net.op('Transpose', x, { perm: [0, 1, 3, 2] })),
  keepingShape((net, x, channels) =>
    net.op('Reshape', [net.op('Relu', net.op('Reshape', [x, net.ints([0, channels, -1])])), net.op('Shape', x)]),
  ),
  keepingShape((net, x, channels) => {
    const gate = net.op(
      'HardSigmoid',
      net.conv(net.op('ReduceMean', x, { axes: [2, 3] }), { from: channels, to: channels, k: 1 }),
    );
    return [net.op('Mul', [x, gate])].map((y) => (net.random.int(2) ? y : net.op('Add', [y, x])))[0];
  }),
  keepingShape((net, x, channels) => {
    const mixed = net.op('MatMul', [net.op('Transpose', x, { perm: [0, 2, 3, 1] }), net.noise([channels, channels])]);
    return net.op('Transpose', net.op('Add', [mixed, net.noise([channels])]), { perm: [0, 3, 1, 2] });
  }),
  ...Array(3).fill((net, t, earlier) => ({
    ...t,
    value: net.op(net.random.pick(['Add', 'Sum']), [
      t.value,
      pickEarlier(net, t, earlier, (o) => o.channels === t.channels).value,
    ]),
  })),
  (net, t, earlier) => {
    const other = pickEarlier(net, t, earlier, () => true);
    return {
      ...t,
      channels: t.channels + other.channels,
      value: net.op('Concat', [t.value, other.value], { axis: 1 }),
    };
  },
  (net, t) =>
    t.channels % 2 ? t : { ...t, channels: t.channels / 2, value: net.random.pick(net.split(t.value, 2, { axis: 1 })) },
  (net, t) => ({
    ...t,
    side: t.side + 2,
    value: net.op('Pad', [t.value, net.ints([0, 0, 1, 1, 0, 0, 1, 1])], {
      mode: net.random.pick(['constant', 'edge']),
    }),
  }),
  (net, t) =>
    t.side > 12
      ? t
      : { ...t, side: t.side * 2, value: net.op('Resize', [t.value, undefined, net.floats([1, 1, 2, 2])]) },
  (net, t) => {
    if (t.side > 12) return t;
    const value = net.op('Resize', [t.value, undefined, net.floats([1, 1, 2, 2])], { mode: 'linear' });
    return { ...t, side: t.side * 2, value };
  },
  keepingShape((net, x, channels) => {
    if (channels % 2) return x;
    const twoGroups = net.op('Reshape', [x, net.ints([0, 2, channels / 2, -1])]);
    return net.op('Reshape', [net.op('Transpose', twoGroups, { perm: [0, 2, 1, 3] }), net.op('Shape', x)]);
  }),
  (net, t) =>
    t.side > 12
      ? t
      : {
          channels: 4,
          side: t.side * 2,
          value: net.op('ConvTranspose', [t.value, net.noise([t.channels, 4, 2, 2]), net.noise([4])], {
            strides: [2, 2],
          }),
        },
];

function randomCase(seed) {
  const net = new Net({ opset: 14, shape: seed % 2 ? ['n', 3, 'h', 'w'] : ['n', 3, 12, 12], seed });
  const { pick, int } = net.random;
  const stride = pick([1, 2]);
  const first = conv(net, { value: net.x, channels: 3 }, pick([8, 16, 32]), {
    k: pick([3, 7]),
    strides: [stride, stride],
  });
  const tensors = [{ ...first, side: 12 / stride }];
  for (let steps = 3 + int(10); steps; steps--) tensors.push(pick(STEPS)(net, tensors.at(-1), tensors));
  const last = int(3) ? conv(net, tensors.at(-1), 5) : tensors.at(-1);
  const outputs = new Set([last, ...(int(3) ? [] : [pick(tensors)])].map(({ value }) => value));
  const options = pick([
    {},
    {},
    {},
    { effort: 'fast' },
    { activations: 'asymmetric' },
    { method: 'mse' },
    { perTensor: true },
    { target: 'openvino' },
    { placement: 'paper' },
  ]);
  return { source: net.finish(...outputs), options };
}

const SEEDS = Number(process.env.KENOSIS_SEEDS ?? 24);

test.each(PRECISIONS.flatMap((precision) => Array.from({ length: SEEDS }, (_, seed) => [seed, precision])))(
  'random graph %i, under %s, keeps its interface and stays close to FP32, at sizes that calibration did not see',
  async (seed, precision) => {
    const { source, options } = randomCase(seed);
    const sized = (count, batch, side) =>
      samples(source, count, { seed: side, open: (_, axis) => (axis ? side : batch) });
    const result = await quantized(source, { feeds: sized(40, 1, 12), precision, ...options });
    expect(result.sqnr).toBeGreaterThan(20);
    if (!options.target && !options.placement) {
      expect(result.warnings).toEqual([]);
      if (precision === 'int8') expect(result.floatLayers).toEqual([]);
    }
    const others = [...sized(2, 3, 12), ...sized(2, 2, 14), ...sized(2, 1, 10)];
    expect(sqnr(await run(source, others), await run(result.graph, others))).toBeGreaterThan(18);
  },
);
