import { describe, expect, test } from 'vitest';
import { inspect, quantize } from '../../../src/index.js';
import { Tensor } from '../../../src/ir/graph/tensor.js';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { model } from '../../support/build.js';
import { fakeQuantize, relu7Bit, signed7Bit, symmetric, trainedConv, trainedWeight } from '../../support/qat.js';
import { graphOf, interfaceOf, nodesOf, run, samples, sqnr, typesOf } from '../../support/run.js';

const IMAGE = { shape: ['n', 16, 'h', 'w'] };
/** A result with the source's integers differs only where a sum falls within float error of a rounding boundary. */
const EXACT_DB = 50;

const atSize = (size: number) => (_random, axis: number) => (axis ? size : 2);
const calibrationSet = (source) => samples(source, 16, { open: atSize(8), seed: 3 });

/** Quantizes, and compares the fused and the unfused result with the source at a size that no sample had. */
async function convert(source, options = {}) {
  const result = await quantize(source, options);
  const feeds = samples(source, 4, { open: atSize(12) });
  const expected = await run(source, feeds, 'disabled');
  const scores = [
    sqnr(expected, await run(result.model, feeds)),
    sqnr(expected, await run(result.model, feeds, 'disabled')),
  ];
  expect(interfaceOf(result.model)).toEqual(interfaceOf(source));
  const warnings = result.warnings.filter((warning) => !warning.includes('synthetic sample'));
  return { ...result, warnings, sqnr: Math.min(...scores) };
}

const listScales = (source, type: string) =>
  new Set(nodesOf(source, type).flatMap((node) => [...node.inputs[1].constant.floats()]));
const listInt8Weights = (source) =>
  graphOf(source)
    .values()
    .flatMap(({ constant }) => (constant?.type === 'int8' && constant.dims.length > 1 ? constant : []));

function residualBlock(net, x) {
  const input = signed7Bit(net, x);
  const branch = signed7Bit(net, trainedConv(net, relu7Bit(net, trainedConv(net, input))), 0.0471);
  return relu7Bit(net, net.op('Add', [branch, input]), 0.0433);
}
const RESIDUAL = model(residualBlock, IMAGE);

test('a reduced-range model keeps every scale and fuses, with no samples', async () => {
  const result = await convert(RESIDUAL);
  expect(result.calibration).toMatchObject({ samples: 0, trainedScales: true });
  expect(result.warnings).toEqual([]);
  expect(result.sqnr).toBeGreaterThan(EXACT_DB);
  expect(result.kernels.operators).toMatchObject({
    QLinearConv: 2,
    QLinearAdd: 1,
    QuantizeLinear: 1,
    DequantizeLinear: 1,
  });
  expect(listScales(result.model, 'DequantizeLinear')).toEqual(listScales(RESIDUAL, 'DequantizeLinear'));
  expect(result.model.length).toBeLessThan(0.5 * RESIDUAL.length);
});

test('samples change nothing in a model that has every scale', async () => {
  const [without, withSamples] = [
    await quantize(RESIDUAL, {}),
    await quantize(RESIDUAL, { calib: calibrationSet(RESIDUAL) }),
  ];
  const feeds = samples(RESIDUAL, 2, { open: atSize(6) });
  expect(await run(withSamples.model, feeds)).toEqual(await run(without.model, feeds));
});

const EXPORTS = {
  'per-tensor weights': (net, x) => relu7Bit(net, trainedConv(net, signed7Bit(net, x), { perChannel: false })),
  'narrow 4-bit levels': (net, x) => {
    const narrow = (value) => fakeQuantize(net, value, 0.413, { type: 'int8', clip: [-7, 7] });
    return narrow(trainedConv(net, narrow(x), { maxLevel: 7 }));
  },
  'a ReLU6 between two pairs of one scale': (net, x) =>
    signed7Bit(net, net.relu6(signed7Bit(net, trainedConv(net, signed7Bit(net, x, 0.21)), 0.113)), 0.113),
  'two pairs in a row': (net, x) =>
    relu7Bit(
      net,
      trainedConv(net, signed7Bit(net, signed7Bit(net, trainedConv(net, signed7Bit(net, x)), 0.0625), 0.125)),
    ),
  'a pair only after the MaxPool': (net, x) => {
    const activated = net.op('Relu', trainedConv(net, signed7Bit(net, x)));
    return symmetric(net, net.op('MaxPool', activated, { kernel_shape: [2, 2], strides: [2, 2] }));
  },
  'a pair only after the Concat': (net, x) => {
    const input = signed7Bit(net, x);
    return relu7Bit(net, net.op('Concat', [trainedConv(net, input), trainedConv(net, input, { k: 1 })], { axis: 1 }));
  },
  'a pair for each consumer': (net, x) => {
    const shared = net.op('Relu', trainedConv(net, signed7Bit(net, x)));
    return [0, 1].map(() => symmetric(net, trainedConv(net, symmetric(net, shared))));
  },
  'grouped and depthwise Convs': (net, x) => {
    const wide = relu7Bit(net, trainedConv(net, signed7Bit(net, x), { to: 64, k: 1 }));
    const grouped = relu7Bit(net, trainedConv(net, wide, { from: 64, to: 64, group: 16 }));
    return relu7Bit(net, trainedConv(net, grouped, { from: 64, to: 64, group: 64 }));
  },
  'a ConvTranspose': (net, x) => {
    const weight = trainedWeight(net, [16, 16, 2, 2], { perChannel: false });
    return relu7Bit(net, net.op('ConvTranspose', [signed7Bit(net, x), weight], { strides: [2, 2] }));
  },
  'a float HardSwish between pairs': (net, x) => {
    const input = signed7Bit(net, trainedConv(net, signed7Bit(net, x)));
    const activated = net.op('Mul', [input, net.op('HardSigmoid', input)]);
    return relu7Bit(net, trainedConv(net, signed7Bit(net, activated, 0.0517)));
  },
};

test.for(Object.keys(EXPORTS))('%s: the result is exact, and no Conv runs in float', async (name) => {
  const result = await convert(model(EXPORTS[name], IMAGE));
  expect(result.warnings).toEqual([]);
  expect(result.kernels.floatConvs).toBe(0);
  expect(result.sqnr).toBeGreaterThan(EXACT_DB);
});

test('an unfolded BatchNormalization, even a negative one, changes only the scales of the weights', async () => {
  const source = model((net, x) => {
    const signs = net.floats(
      Array.from({ length: 16 }, (_, channel) => (channel % 2 ? -1.3 : 0.7)),
      [16, 1, 1],
    );
    return relu7Bit(net, net.norm(net.op('Mul', [trainedConv(net, signed7Bit(net, x)), signs])));
  }, IMAGE);
  const result = await convert(source);
  expect([result.warnings, result.kernels.floatConvs]).toEqual([[], 0]);
  expect(result.sqnr).toBeGreaterThan(45);
});

test('a float bias is not rounded as coarsely as 4-bit weights', async () => {
  const source = model((net, x) => {
    const input = fakeQuantize(net, x, 0.413, { type: 'int8', clip: [-7, 7] });
    const conv = net.op('Conv', [input, trainedWeight(net, [16, 16, 1, 1], { maxLevel: 7 }), net.noise([16])]);
    return symmetric(net, conv);
  }, IMAGE);
  expect((await convert(source)).sqnr).toBeGreaterThan(38);
});

test('MatMuls with transposed weights, and a Gemm, run in int8', async () => {
  const source = model(
    (net, x) => {
      const hidden = net.op('MatMul', [signed7Bit(net, x), net.op('Transpose', trainedWeight(net, [48, 32]))]);
      const rows = net.op('Reshape', [relu7Bit(net, hidden), net.ints([-1, 48])]);
      return net.op('Gemm', [rows, trainedWeight(net, [24, 48])], { transB: 1 });
    },
    { shape: ['n', 'tokens', 32] },
  );
  const result = await convert(source);
  expect(result.kernels.operators.QGemm).toBe(2);
  expect(result.sqnr).toBeGreaterThan(EXACT_DB);
});

test('an embedding table keeps its integers', async () => {
  const source = model(
    (net, x) => {
      const indices = net.op('Cast', net.op('Abs', net.op('Mul', [x, 40])), { to: 7 });
      return net.op('Gather', [trainedWeight(net, [512, 128], { perChannel: false }), indices]);
    },
    { shape: ['n', 'tokens'] },
  );
  const result = await convert(source);
  expect(listInt8Weights(result.model)).toHaveLength(1);
  expect(result.sqnr).toBeGreaterThan(100);
});

test('scales of shape [1] in Constant nodes, which the runtime cannot load when it fuses them', async () => {
  const source = model((net, x) => {
    const constant = (tensor: Tensor) => net.op('Constant', [], { value: { tensor } });
    const pair = (value, scale: number) => {
      const parameters = [constant(Tensor.from('float32', [scale])), constant(Tensor.from('uint8', [120]))];
      return net.op('DequantizeLinear', [net.op('QuantizeLinear', [value, ...parameters]), ...parameters]);
    };
    const input = pair(x, 0.0313);
    return pair(net.op('Add', [pair(trainedConv(net, input, { maxLevel: 63 }), 0.0371), input]), 0.0519);
  }, IMAGE);
  const result = await convert(source);
  expect(result.kernels.operators).toMatchObject({ QLinearConv: 1, QLinearAdd: 1 });
  expect(result.sqnr).toBeGreaterThan(EXACT_DB);
  await expect(inspect(source)).resolves.toMatchObject({ quantized: true });
});

test('weights that are also listed as inputs, as Brevitas writes them', async () => {
  const proto = decodeModel(RESIDUAL);
  const weights = proto.graph.initializer.filter(({ dims }) => dims.length === 4);
  proto.graph.input.push(...weights.map(({ name }) => ({ name, type: { tensorType: { elemType: 1 } } })));
  const result = await quantize(encodeModel(proto), {});
  expect(listInt8Weights(result.model)).toHaveLength(2);
});

describe('weights that could saturate without VNNI', () => {
  const source = model((net, x) => symmetric(net, trainedConv(net, symmetric(net, x))), IMAGE);
  const findLargestPairSum = (result): number => {
    const [weight] = listInt8Weights(result.model);
    const values = weight.numbers();
    return Math.max(...values.map((value, i) => (Math.floor(i / 9) % 2 ? 0 : Math.abs(value + values[i + 9]))));
  };

  test('are rounded again by default, with a warning', async () => {
    const result = await convert(source);
    expect(result.warnings).toEqual([expect.stringMatching(/without VNNI.*--target cpu-vnni/)]);
    expect(findLargestPairSum(result)).toBeLessThanOrEqual(128);
    expect(result.sqnr).toBeGreaterThan(32);
  });

  test('are kept for cpu-vnni', async () => {
    const result = await quantize(source, { target: 'cpu-vnni' });
    const feeds = samples(source, 2, { open: atSize(6) });
    expect(findLargestPairSum(result)).toBeGreaterThan(128);
    expect(sqnr(await run(source, feeds, 'disabled'), await run(result.model, feeds, 'disabled'))).toBeGreaterThan(
      EXACT_DB,
    );
  });
});

describe('tensors with no trained scale', () => {
  /** ModelOpt quantizes only the inputs of Convs. */
  const createModelOptBlock = (scale: number) =>
    model((net, x) => {
      const first = net.op('Relu', trainedConv(net, signed7Bit(net, x)));
      const sum = net.op('Add', [trainedConv(net, symmetric(net, first, scale)), first]);
      return symmetric(net, trainedConv(net, symmetric(net, net.op('Relu', sum), 0.0611)), 0.0531);
    }, IMAGE);
  const source = createModelOptBlock(0.0413);

  test('leave their layers in float without samples, with a warning', async () => {
    const result = await convert(source);
    expect(result.warnings).toEqual([expect.stringMatching(/no scale .* 2 layers.*--calib/)]);
    expect([result.kernels.floatConvs, listInt8Weights(result.model).length]).toEqual([2, 3]);
    expect(result.sqnr).toBeGreaterThan(EXACT_DB);
  });

  test('are calibrated with samples, and the residual path shares the trained pair', async () => {
    const result = await convert(source, { calib: calibrationSet(source) });
    expect(result.kernels.operators).toMatchObject({ QLinearConv: 3, QLinearAdd: 1, QuantizeLinear: 1 });
    expect(result.sqnr).toBeGreaterThan(25);
  });

  test('get their own pair if the trained one would clip the residual path', async () => {
    const clipping = createModelOptBlock(0.004);
    const result = await convert(clipping, { calib: calibrationSet(clipping) });
    expect(result.kernels.floatConvs).toBe(0);
    expect(result.sqnr).toBeGreaterThan(25);
  });

  test('are all calibrated if only the weights were trained', async () => {
    const weightsOnly = model((net, x) => trainedConv(net, net.op('Relu', trainedConv(net, x))), IMAGE);
    const calibrated = await convert(weightsOnly, { calib: calibrationSet(weightsOnly) });
    expect(calibrated.kernels.floatConvs).toBe(0);
    expect(calibrated.sqnr).toBeGreaterThan(25);
    expect((await convert(weightsOnly)).sqnr).toBeGreaterThan(100);
  });
});

test('a layer that training left in float stays there, unless --precision int8 is given', async () => {
  const source = model((net, x) => net.conv(residualBlock(net, x)), IMAGE);
  const calib = calibrationSet(source);
  expect((await convert(source, { calib })).floatLayers).toMatchObject([
    { reason: 'training left the weights in float' },
  ]);
  expect((await convert(source, { calib, precision: 'int8' })).kernels.floatConvs).toBe(0);
});

test('a per-channel activation pair stays as it is', async () => {
  const source = model(
    (net, x) => fakeQuantize(net, trainedConv(net, residualBlock(net, x)), Array(16).fill(0.3), { axis: 1 }),
    IMAGE,
  );
  expect((await convert(source)).sqnr).toBeGreaterThan(EXACT_DB);
});

test.for([
  { precision: 'weights' },
  { target: 'openvino' },
  { target: 'tensorrt' },
  { target: 'opencv' },
  { target: 'web' },
  { activationType: 'int8' },
  { placement: 'paper' },
  { exclude: ['Conv'] },
  { layers: ['Conv=fp32'] },
  { layers: ['*=w8a8-static'] },
])('%j keeps the trained rounding', async (options) => {
  const result = await quantize(RESIDUAL, options as object);
  const feeds = samples(RESIDUAL, 2, { open: atSize(12) });
  expect(sqnr(await run(RESIDUAL, feeds, 'disabled'), await run(result.model, feeds))).toBeGreaterThan(EXACT_DB);
});

test.for([
  [{ precision: 'fp16' }, /--precision fp16 cannot keep\. Leave that flag out/],
  [{ target: 'qnn' }, /--target qnn cannot keep\. Choose another target/],
  [{ target: 'tensorrt' }, /not the symmetric int8 that --target tensorrt needs/],
  [{ placement: 'naive' }, /leave no naive placement/],
  [{ perTensor: true }, /are per channel\. Leave --per-tensor out/],
] as const)('%j is refused where it would discard trained scales', async ([options, message]) => {
  const source = model((net, x) => trainedConv(net, fakeQuantize(net, x, 0.03, { zeroPoint: 90 })), IMAGE);
  await expect(quantize(source, options)).rejects.toMatchObject({
    code: 'invalid-option',
    message: expect.stringMatching(message),
  });
});

test('16-bit weights are refused', async () => {
  const source = model(
    (net, x) =>
      net.op('Conv', [x, fakeQuantize(net, net.noise([16, 16, 1, 1]), 1e-4, { type: 'uint16', zeroPoint: 2 ** 15 })]),
    { ...IMAGE, opset: 21 },
  );
  await expect(quantize(source, {})).rejects.toThrow(/are not stored as 8-bit integers\. Export it/);
});

test('the result counts as quantized, and not as trained', async () => {
  const { model: written } = await quantize(RESIDUAL, {});
  await expect(quantize(written, { calib: calibrationSet(RESIDUAL) })).rejects.toMatchObject({
    code: 'already-quantized',
  });
});

test('--precision weights shrinks the float Convs of a file that another tool quantized in part', async () => {
  const source = model((net, x) => {
    const weight = net.graph.constant(
      Tensor.from(
        'int8',
        net.random.normals(64 * 16).map((v) => 30 * v),
        [64, 16, 1, 1],
      ),
    );
    const dequantized = net.op('DequantizeLinear', [weight, 0.01, net.graph.scalar(0, 'int8')]);
    return net.conv(relu7Bit(net, net.op('Conv', [signed7Bit(net, x), dequantized])), { from: 64, to: 64 });
  }, IMAGE);
  await expect(quantize(source, { calib: calibrationSet(source) })).rejects.toThrow(/--precision weights to shrink/);
  const result = await convert(source, { precision: 'weights' });
  expect(result.model.length).toBeLessThan(0.3 * source.length);
  expect(typesOf(result.model).filter((type) => type === 'QuantizeLinear')).toHaveLength(2);
  expect(result.sqnr).toBeGreaterThan(35);
});
