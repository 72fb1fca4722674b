/** Tests where QuantizeLinear/DequantizeLinear pairs are placed, and which scales and zero points they get. */
import { describe, expect, test } from 'vitest';
import { ablate } from '../../../src/index.js';
import { float, model, Net } from '../../support/build.js';
import { graphOf, nodesOf, quantized, run, samples, sqnr } from '../../support/run.js';

const consumerTypes = (value) => [...value.consumers].map(({ type }) => type).sort();
const ACTIVATIONS = {
  Relu: (net, y) => net.op('Relu', y),
  LeakyRelu: (net, y) => net.op('LeakyRelu', y, { alpha: float(0.125) }),
  Clip: (net, y) => net.relu6(y),
  HardSwish: (net, y) => net.op('HardSwish', y),
};
const twoConvs = (activation) => model((net, x) => net.conv(activation(net, net.conv(x))), { opset: 14 });
const residual = model((net, x) =>
  [net.conv(x)].map((skip) => net.conv(net.op('Add', [skip, net.conv(net.relu6(net.conv(skip)))]))),
);
const activationParams = (graph) =>
  nodesOf(graph, 'QuantizeLinear').map(({ inputs }) => ({
    scale: inputs[1].scalar,
    zeroPoint: inputs[2].scalar,
    type: inputs[2].constant.type,
  }));

describe('dequantizing at zero point 0, over all 256 quantized values,', () => {
  /** The largest difference between f(s · q) and s · f(q). */
  async function commutationError(activation, scale) {
    const net = new Net();
    net.graph.inputs.length = 0;
    const integers = net.input('integers', [256], 'int8');
    const before = activation(net, net.op('DequantizeLinear', [integers, scale, net.graph.scalar(0, 'int8')]));
    const after = net.op('Mul', [activation(net, net.op('Cast', integers, { to: 1 })), scale]);
    const data = Int8Array.from({ length: 256 }, (_, i) => i - 128);
    const [result] = await run(
      net.finish(before, after),
      [{ integers: { type: 'int8', dims: [256], data } }],
      'disabled',
    );
    return Math.max(...result[before.name].data.map((value, i) => Math.abs(value - result[after.name].data[i])));
  }
  const scales = [0.0137, 0.3, 7.77];
  test.each(['Relu', 'LeakyRelu'].flatMap((name) => scales.map((s) => [name, s])))(
    'commutes exactly with %s at scale %f',
    async (name, scale) => expect(await commutationError(ACTIVATIONS[name], scale)).toBe(0),
  );
  test.each(scales)('does not commute with Sigmoid at scale %f', async (scale) =>
    expect(await commutationError((net, y) => net.op('Sigmoid', y), scale)).toBeGreaterThan(0.4),
  );
});

describe("the paper's placement", () => {
  test.each(Object.keys(ACTIVATIONS))('puts the pair after %s', async (name) => {
    const { graph, sqnr } = await quantized(twoConvs(ACTIVATIONS[name]), { placement: 'paper' });
    const activationPath = graph.nodes().filter(({ input }) => !input.constant);
    const pair = ['QuantizeLinear', 'DequantizeLinear'];
    expect(activationPath.map(({ type }) => type)).toEqual([...pair, 'Conv', name, ...pair, 'Conv', ...pair]);
    for (const conv of nodesOf(graph, 'Conv')) {
      expect(conv.inputs.slice(1).map(({ producer }) => producer.input.constant.type)).toEqual(['int8', 'int32']);
    }
    expect(sqnr).toBeGreaterThan(28);
  });

  test('does not defer the pair of a Conv with two consumers', async () => {
    const source = model((net, x) => [net.conv(x)].map((y) => net.conv(net.op('Add', [net.op('Relu', y), y]))));
    expect(consumerTypes(nodesOf((await quantized(source, { placement: 'paper' })).graph, 'Conv')[0].output)).toEqual([
      'QuantizeLinear',
    ]);
  });

  test('never crosses a Sigmoid', async () => {
    const { graph } = await quantized(
      twoConvs((net, y) => net.op('Sigmoid', y)),
      { placement: 'paper' },
    );
    expect(consumerTypes(nodesOf(graph, 'Conv')[0].output)).toEqual(['QuantizeLinear']);
  });

  test.each(['LeakyRelu', 'HardSwish'])(
    'leaves the Conv before %s in float, and the default does not',
    async (name) => {
      const attempt = (placement) => quantized(twoConvs(ACTIVATIONS[name]), { precision: 'int8', placement });
      expect(await attempt('paper')).toMatchObject({
        kernels: { floatConvs: 1 },
        warnings: [expect.stringMatching(/leaves 1 of the quantized layers in float/)],
      });
      expect(await attempt('fusion-aware')).toMatchObject({ kernels: { floatConvs: 0 }, warnings: [] });
    },
  );
});

describe('quantization parameters', () => {
  test('are symmetric, and the uint8 and int8 forms dequantize to the same values', async () => {
    const unsigned = await quantized(residual, { precision: 'int8' });
    const signed = await quantized(residual, { precision: 'int8', activationType: 'int8' });
    const kinds = ({ graph }) => new Set(activationParams(graph).map(({ type, zeroPoint }) => `${type} ${zeroPoint}`));
    expect(kinds(unsigned)).toEqual(new Set(['uint8 0', 'uint8 128']));
    expect(kinds(signed)).toEqual(new Set(['int8 -128', 'int8 0']));
    const feeds = samples(residual, 4, { seed: 99 });
    expect(await run(signed.graph, feeds, 'disabled')).toEqual(await run(unsigned.graph, feeds, 'disabled'));
  });

  test('are asymmetric around a gated activation, or where forced', async () => {
    const countAsymmetric = async (source, activations) =>
      activationParams((await quantized(source, { precision: 'int8', activations, effort: 'fast' })).graph).filter(
        ({ zeroPoint }) => zeroPoint % 128,
      ).length;
    const gated = model((net, x) => net.conv(ACTIVATIONS.HardSwish(net, net.conv(x, { gain: () => 3 }))), {
      opset: 14,
    });
    expect(await countAsymmetric(gated, 'auto')).toBeGreaterThan(0);
    expect(await countAsymmetric(gated, 'symmetric')).toBe(0);
    const moved = model(
      (net, x) => ACTIVATIONS.HardSwish(net, net.op('DepthToSpace', net.conv(x, { gain: () => 3 }), { blocksize: 2 })),
      { opset: 14 },
    );
    expect(await countAsymmetric(moved, 'auto')).toBeGreaterThan(0);
    expect(await countAsymmetric(residual, 'asymmetric')).toBeGreaterThan(0);
  });

  test("a Concat's inputs take its scale", async () => {
    const source = model((net, x) =>
      net.conv(net.op('Concat', [net.block(x), net.block(x, { gain: () => 3 })], { axis: 1 }), { from: 32 }),
    );
    const [concat] = nodesOf((await quantized(source, { precision: 'int8', effort: 'fast' })).graph, 'Concat');
    const scales = [...concat.inputs.map(({ producer }) => producer), concat.output.soleConsumer].map(
      ({ inputs }) => inputs[1].scalar,
    );
    expect(new Set(scales).size).toBe(1);
  });

  test('a Relu keeps its own scale if the Concat has a signed input too', async () => {
    const source = model((net, x) =>
      net.conv(net.op('Concat', [net.block(x), net.conv(x)], { axis: 1 }), { from: 32 }),
    );
    expect((await quantized(source, { precision: 'int8' })).kernels.floatConvs).toBe(0);
  });

  test('weights have per-channel or per-tensor scales', async () => {
    const sizes = async (perTensor) =>
      nodesOf((await quantized(residual, { precision: 'int8', perTensor })).graph, 'Conv').map(
        ({ inputs }) => inputs[1].producer.inputs[1].constant.size,
      );
    expect([await sizes(false), await sizes(true)]).toEqual([Array(4).fill(16), Array(4).fill(1)]);
  });
});

test('the nodes after the last layer stay in float', async () => {
  const source = model((net, x) =>
    net.op('Softmax', net.op('Gemm', [net.op('Flatten', net.pool(net.block(x))), net.noise([16, 10])])),
  );
  const { graph, kernels } = await quantized(source, { precision: 'int8' });
  const tail = graph.nodes().slice(graph.nodes().findIndex(({ type }) => type === 'Gemm'));
  expect(tail.map(({ type }) => type)).toEqual(['Gemm', 'Softmax']);
  expect(kernels.operators).toMatchObject({ QGemm: 1, QLinearGlobalAveragePool: 1 });
});

test.each(['default', 'fast'])('the ablation at effort %s differs only by the extra pairs', async (effort) => {
  const source = model((net, x) =>
    net.conv(net.relu6(net.conv(net.block(x, { gain: (c) => 2 ** -(c % 4) }), { group: 16 }))),
  );
  const { fusiblePairs, fusionAware, naive } = await ablate(source, { calib: samples(source, 16), effort });
  const constants = ({ model }) =>
    new Map(
      graphOf(model)
        .values()
        .flatMap(({ name, constant }) => (constant ? [[name, Buffer.from(constant.bytes()).toString('hex')]] : [])),
    );
  const fusionAwareConstants = constants(fusionAware);
  const naiveConstants = constants(naive);
  expect(Object.fromEntries(naiveConstants)).toMatchObject(Object.fromEntries(fusionAwareConstants));
  expect([fusiblePairs, naiveConstants.size - fusionAwareConstants.size, naive.nodes - fusionAware.nodes]).toEqual([
    2, 4, 4,
  ]);
  expect(naive.fidelity.outputs[0].sqnr).toBeLessThan(fusionAware.fidelity.outputs[0].sqnr);
  expect(naive.fidelity.outputs[0].sqnr).toBeGreaterThan(fusionAware.fidelity.outputs[0].sqnr - 10);
});

describe('targets', () => {
  const source = model((net, x) => {
    const skip = net.block(x);
    const sum = net.op('Relu', net.op('Add', [net.conv(net.op('LeakyRelu', net.conv(skip))), skip]));
    return net.op('Gemm', [net.op('Flatten', net.pool(net.block(sum))), net.noise([16, 10]), net.noise([10])]);
  });

  test("tensorrt follows NVIDIA's rules for explicit quantization", async () => {
    const { graph } = await quantized(source, { target: 'tensorrt' });
    for (const { inputs } of [...nodesOf(graph, 'QuantizeLinear'), ...nodesOf(graph, 'DequantizeLinear')]) {
      expect([inputs[2].constant.type, ...new Set(inputs[2].constant.numbers())]).toEqual(['int8', 0]);
    }
    for (const { inputs, output } of [...nodesOf(graph, 'Conv'), ...nodesOf(graph, 'Gemm')]) {
      expect([inputs[0].producer.type, inputs[1].producer.type, inputs[2].constant.type]).toEqual([
        'DequantizeLinear',
        'DequantizeLinear',
        'float32',
      ]);
      expect(consumerTypes(output)).not.toContain('QuantizeLinear');
    }
    const [add] = nodesOf(graph, 'Add');
    expect([add.inputs.map(({ producer }) => producer.type), consumerTypes(add.output)]).toEqual([
      ['Conv', 'DequantizeLinear'],
      ['Relu'],
    ]);
    const feeds = samples(source, 8, { seed: 5 });
    // Unfused: these full-range weights would saturate in the CPU's integer kernels.
    expect(sqnr(await run(source, feeds), await run(graph, feeds, 'disabled'))).toBeGreaterThan(28);
  });

  test('openvino adds no elementwise Conv and no pair before an activation', async () => {
    const { graph, sqnr } = await quantized(source, { target: 'openvino' });
    expect(nodesOf(graph, 'Conv').map(({ output }) => consumerTypes(output)[0])).toEqual([
      'Relu',
      'LeakyRelu',
      'Add',
      'Relu',
    ]);
    expect(sqnr).toBeGreaterThan(28);
  });
});

describe('exclusions', () => {
  const source = model((net, x) => net.conv(net.block(net.block(x))));

  test.each([[{ exclude: ['Conv_2'] }], [{ exclude: ['*v_2'] }], [{ exclude: ['Conv_2', 'Relu_?'] }]])(
    '%j keeps a layer in float on the runtime',
    async (options) => {
      const { kernels, floatLayers } = await quantized(source, { precision: 'int8', ...options });
      expect(kernels).toMatchObject({ integerConvs: 2, floatConvs: 1 });
      expect(floatLayers).toEqual([{ name: 'Conv_2', operator: 'Conv', reason: 'excluded' }]);
    },
  );

  test('an excluded operator between integer layers stays float', async () => {
    const { kernels } = await quantized(residual, { precision: 'int8', excludeOp: ['Add'] });
    expect([kernels.operators.QLinearAdd, kernels.floatConvs]).toEqual([undefined, 0]);
    expect((await quantized(residual, { precision: 'int8' })).kernels.operators.QLinearAdd).toBe(1);
  });

  test('a pattern that matches nothing suggests similar names', async () => {
    await expect(quantized(source, { exclude: ['conv2'] })).rejects.toThrow(/matches no node.*"Conv_2"/);
    await expect(quantized(source, { excludeOp: ['relu'] })).rejects.toThrow(/matches no node. The nearest are "Relu"/);
    await expect(quantized(source, { excludeOp: ['Conv'] })).rejects.toThrow(/every layer is excluded/);
  });
});

describe('a float tensor that is joined to the result of a layer and split off again', () => {
  const quantizeWithBypass = ({ pass = (_net, kept) => kept, alsoRead = (_net, _part) => [] } = {}) => {
    const source = model(
      (net, x) => {
        const [kept, processed] = net.split(x, 2, { axis: 1 });
        const joined = net.op('Concat', [pass(net, kept), net.block(processed)], { axis: 1 });
        const parts = net.split(joined, 2, { axis: 1 });
        return [...parts.map((part) => net.conv(part)), ...alsoRead(net, parts[0])];
      },
      { shape: [1, 32, 'height', 'width'] },
    );
    const feeds = [...samples(source, 32, { open: () => 12 }), ...samples(source, 8, { seed: 9, open: () => 17 })];
    return quantized(source, { precision: 'int8', feeds });
  };

  test("is concatenated in int8 where it is the other slice of the layer's input", async () => {
    const { kernels, sqnr } = await quantizeWithBypass();
    expect(kernels.operators).toMatchObject({ QLinearConcat: 1 });
    expect(sqnr).toBeGreaterThan(28);
  });

  test('stays float where a float operator reads it too', async () => {
    const { kernels } = await quantizeWithBypass({ alsoRead: (net, part) => [net.op('Cos', part)] });
    expect(kernels.operators).not.toHaveProperty('QLinearConcat');
  });

  test('stays float where it comes from elsewhere, and so does not swamp the other input', async () => {
    const { kernels, sqnr } = await quantizeWithBypass({
      pass: (net, kept) => net.op('Mul', [net.op('Sin', kept), 1000]),
    });
    expect(kernels.operators).not.toHaveProperty('QLinearConcat');
    expect(sqnr).toBeGreaterThan(28);
  });
});
