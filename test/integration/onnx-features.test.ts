/** Quantizes models that use less common ONNX features, such as float16, local functions, Einsum and subgraphs. */

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { InferenceSession } from 'onnxruntime-node';
import { describe, expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { withData } from '../../src/data/open.js';
import { inspect, quantize } from '../../src/index.js';
import { castValues, product, Tensor } from '../../src/ir/graph/tensor.js';
import { decodeModel, encodeModel } from '../../src/ir/onnx/codec.js';
import { isRandom } from '../../src/ir/operators.js';
import { weightsToTheRight } from '../../src/passes/simplify/weights-to-the-right.js';
import { float, model, Net, random } from '../support/build.js';
import { untouched } from '../support/rewrites.js';
import {
  FASHION,
  fixture,
  graphOf,
  nodesOf,
  npy,
  PRECISIONS,
  quantized,
  rewritten,
  samples,
  scratch,
  typesOf,
} from '../support/run.js';

const edited = (bytes, change) => {
  const proto = decodeModel(bytes);
  change(proto);
  return encodeModel(proto);
};

test.each(PRECISIONS)('float16, inside and at the interface, under %s', async (precision) => {
  const net = new Net();
  net.x.declared.type = 'float16';
  const toFp16 = ({ constant }) =>
    net.graph.constant(
      Tensor.of({ type: 'float16', dims: constant.dims, data: castValues('float16', constant.floats()) }),
    );
  const conv = (x) => net.op('Conv', [x, toFp16(net.noise([16, 16, 3, 3]))]);
  const source = net.finish(Object.assign(conv(net.op('Relu', conv(net.x))), { declared: { type: 'float16' } }));
  const feeds = samples(source, 40).map(({ x }) => ({
    x: { ...x, type: 'float16', data: castValues('float16', x.data) },
  }));
  const result = await quantized(source, { precision, feeds });
  expect(result.warnings).toEqual([]);
  if (precision === 'int8') expect(result.kernels.integerConvs).toBe(2);
  expect(result.sqnr).toBeGreaterThan(28);
});

test.each(PRECISIONS)('float16 behind an operator that has no rule for its type, under %s', async (precision) => {
  const net = new Net({ opset: 21, shape: [1, 8, 64] });
  net.x.declared.type = 'float16';
  const toFp16 = (dims) => net.op('Cast', net.noise(dims), { to: 10 });
  const normal = net.op('SimplifiedLayerNormalization', [net.x, toFp16([64])]);
  const y = net.op('MatMul', [net.op('Mish', normal), toFp16([64, 64])]);
  const source = net.finish(Object.assign(y, { declared: { type: 'float16' } }));
  const feeds = samples(source, 32).map(({ x }) => ({
    x: { ...x, type: 'float16', data: castValues('float16', x.data) },
  }));
  const result = await quantized(source, { precision, feeds, effort: 'fast' });
  expect(result.warnings).toEqual([]);
  expect(result.sqnr).toBeGreaterThan(20);
});

test('floats become the nearest float16', () =>
  expect([...castValues('float16', [0, 1, -2.5, 1 + 2 ** -11, 65504, 65520, 2 ** -24, 2047.9])]).toEqual([
    0, 0x3c00, 0xc100, 0x3c00, 0x7bff, 0x7c00, 1, 0x6800,
  ]));

test.each(PRECISIONS)('nested functions, with explicit and default attributes, under %s', async (precision) => {
  const calls = model(
    (net, x) =>
      [{}, { slope: float(0.5) }].reduce(
        (y, attributes) => net.op('Block', [y, net.noise([16, 16, 1, 1])], attributes),
        x,
      ),
    { opset: 18 },
  );
  const source = edited(calls, (proto) => {
    const opsetImport = [...proto.opsetImport, { domain: 'custom', version: 1 }];
    const passed = (name) => [{ name, refAttrName: 'slope', type: 1 }];
    for (const node of proto.graph.node) node.domain = 'custom';
    const inner = { opType: 'Leak', domain: 'custom', input: ['t'], output: ['y'], attribute: passed('slope') };
    proto.opsetImport = opsetImport;
    proto.functions = [
      { name: 'Block', input: ['x', 'w'], node: [{ opType: 'Conv', input: ['x', 'w'], output: ['t'] }, inner] },
      {
        name: 'Leak',
        input: ['x'],
        node: [{ opType: 'LeakyRelu', input: ['x'], output: ['y'], attribute: passed('alpha') }],
      },
    ].map((body) => ({
      ...body,
      domain: 'custom',
      output: ['y'],
      opsetImport,
      attributeProto: [{ name: 'slope', type: 1, f: 0.25 }],
    }));
  });
  const result = await quantized(source, { precision });
  expect(nodesOf(result.graph, 'LeakyRelu').map((node) => node.number('alpha', 0))).toEqual([0.25, 0.5]);
  expect(result.sqnr).toBeGreaterThan(28);
  if (precision === 'int8') expect(result.kernels.integerConvs).toBe(2);
});

describe('a weight', () => {
  const shape = ['n', 4, 6, 8];
  const einsum =
    (equation, dims, first = false) =>
    (net, x) =>
      net.op('Einsum', first ? [net.noise(dims), x] : [x, net.noise(dims)], { equation });
  test.each([
    ['in an Einsum', einsum('...d,de->...e', [8, 5]), shape],
    ['first in an Einsum, on two axes', einsum('kchm,nchw->nmwk', [3, 4, 6, 2], true), shape],
    ['on the left of a MatMul', (net, x) => net.op('MatMul', [net.noise([5, 6]), x]), shape],
    [
      'on the left of a Gemm',
      (net, x) => net.op('Gemm', [net.noise([6, 5]), x, net.noise([5, 1])], { transA: 1, transB: 1, alpha: float(2) }),
      ['n', 6],
    ],
  ])('%s runs in int8', async (_, make, dims) => {
    const source = model(make, { shape: dims });
    await rewritten(source, weightsToTheRight, { open: ({ int }) => 1 + int(4) });
    const result = await quantized(source, { precision: 'int8', feeds: samples(source, 40, { open: () => 3 }) });
    expect([result.kernels.integerMatMuls, result.sqnr > 28]).toEqual([1, true]);
  });

  test.each([
    ['that is batched', einsum('nchw,cwk->nchk', [4, 8, 5])],
    ['with an axis that is summed alone', einsum('nchw,wk->nck', [8, 5])],
  ])('%s stays in its Einsum', (_, make) => untouched(weightsToTheRight, make, { shape }));
});

test.each(PRECISIONS)('a layer inside an If is named, under %s', async (precision) => {
  const outer = model((net, x) => [
    net.conv(x),
    net.op('If', net.op('Greater', [net.op('ReduceSum', x, { keepdims: 0 }), 0])),
  ]);
  const source = edited(outer, ({ graph }) => {
    const branch = (name) => ({
      name,
      type: 5,
      g: { name, node: [{ opType: 'MatMul', input: ['x', 'x'], output: [name] }], output: [{ name }] },
    });
    graph.node.find(({ opType }) => opType === 'If').attribute = [branch('then_branch'), branch('else_branch')];
  });
  const { floatLayers, warnings } = await quantized(source, { precision });
  expect(floatLayers).toContainEqual({ name: 'then_branch', operator: 'MatMul', reason: 'it is inside the If "If"' });
  expect(warnings).toEqual([]);
});

test.each(PRECISIONS)('a model that only ends in a QuantizeLinear is quantized, under %s', async (precision) => {
  const source = model((net, x) =>
    Object.assign(net.op('QuantizeLinear', [net.block(net.block(x)), 0.02]), { declared: { type: 'uint8' } }),
  );
  const result = await quantized(source, { precision });
  expect(result.sqnr).toBeGreaterThan(24);
  if (precision === 'int8') expect(result.kernels.integerConvs).toBe(2);
});

test("scikit-learn's map and text outputs are evaluated on the tensors that feed them", async () => {
  const plain = model(
    (net, x) => {
      const scores = net.op('Softmax', net.op('MatMul', [x, net.noise([16, 3])]));
      return [
        net.op('ZipMap', scores, { classlabels_int64s: [0, 1, 2] }),
        net.op('Cast', net.op('ArgMax', scores, { axis: 1 }), { to: 8 }),
      ];
    },
    { shape: [4, 16] },
  );
  const source = edited(plain, (proto) => {
    proto.graph.node.find(({ opType }) => opType === 'ZipMap').domain = 'ai.onnx.ml';
    proto.opsetImport.push({ domain: 'ai.onnx.ml', version: 1 });
    for (const output of proto.graph.output) output.type = null;
  });
  const { fidelity } = await quantize(source, { calib: samples(source, 16) });
  expect(fidelity.outputs.map(({ name }) => name)).toEqual(['ZipMap[0]', 'Cast[0]']);
  expect(fidelity.outputs[0].sqnr).toBeGreaterThan(30);
});

test.each([
  ['noise', (net, y) => net.op('Add', [y, net.op('RandomNormalLike', y)])],
  ['Dropout in training mode', (net, y) => net.op('Dropout', [y, 0.5, net.graph.scalar(1, 'bool')])],
])("a model's %s does not count as quantization error, and stays unseeded", async (_, draw) => {
  const source = model((net, x) => net.conv(draw(net, net.block(x))));
  const { fidelity, warnings, model: bytes } = await quantize(source, { calib: samples(source, 16) });
  expect([fidelity.outputs[0].sqnr > 28, warnings]).toEqual([true, []]);
  expect(
    graphOf(bytes)
      .nodes()
      .filter(isRandom)
      .map(({ attributes }) => attributes.has('seed')),
  ).toEqual([false]);
});

describe('an initializer that is also an input', () => {
  const plain = model((net, x) =>
    net.op('Mul', [net.conv(x), net.graph.define('gain').setConstant(Tensor.from('float32', [1]))]),
  );
  const listing = (keep) =>
    edited(plain, ({ graph }) => {
      const listed = graph.initializer.filter(({ name }) => keep(name));
      graph.input.push(...listed.map(({ name }) => ({ name, type: { tensorType: { elemType: 1 } } })));
    });

  test.each(PRECISIONS)('can still be fed, under %s', async (precision) => {
    const { model: bytes, graph } = await quantized(
      listing((name) => name === 'gain'),
      { precision },
    );
    const { input, initializer } = decodeModel(bytes).graph;
    expect([input, initializer].map((list) => list.some(({ name }) => name === 'gain'))).toEqual([true, true]);
    expect(graph.find('gain').consumers).toEqual(new Set([graph.outputs[0].producer]));
  });

  test('is a constant where the exporter listed the weights too', async () =>
    expect(
      (
        await quantized(
          listing(() => true),
          { precision: 'int8' },
        )
      ).kernels.integerConvs,
    ).toBe(1));
});

describe('samples', () => {
  async function countOf(make, shape, filled) {
    const folder = scratch();
    for (const i of [0, 1, 2])
      writeFileSync(join(folder, `${i}.npy`), npy(random(i).normals(product(filled(i))), filled(i)));
    return (await quantize(model(make, { shape }), { calib: folder })).calibration.samples;
  }

  test.each([
    ['a batch', (net, x) => net.conv(x), 12],
    ['views that are mixed', (net, x) => net.conv(net.op('Sub', [x, net.op('ReduceMean', x, { axes: [0] })])), 3],
    ['pairs', (net, x) => net.conv(net.op('Reshape', [x, net.ints([-1, 32, 4, 4])]), { from: 32 }), 3],
  ])('whose dynamic first axis holds %s', async (_, make, count) =>
    expect(await countOf(make, ['n', 16, 4, 4], () => [4, 16, 4, 4])).toBe(count),
  );

  test('may be empty', async () =>
    expect(
      await countOf(
        (net, x) => net.op('MatMul', [x, net.noise([8, 8])]),
        [1, 't', 8],
        (i) => [1, i, 8],
      ),
    ).toBe(3));

  test('in float TIFFs keep their values', async () => {
    const graph = graphOf(model((net, x) => net.op('Neg', x), { shape: [1, 1, 2, 2] }));
    const opening = { options: { mean: [0], std: [1], resize: 'stretch' }, limit: 1, job: new Job() };
    const { feed } = await withData(fixture('formats', 'float.tiff'), graph, opening, ({ all }) => all.first());
    expect([...feed.x.data]).toEqual([-1000, 0.25, 0.5, 3000].map((value) => expect.closeTo(value, 3)));
  });

  test('with a recurrent state held by --input get a warning', async () => {
    const source = model((net, x) =>
      net.conv(net.op('Add', [x, net.op('Mul', [net.input('state', [1, 16, 8, 8]), net.input('rate', [1])])])),
    );
    const { warnings } = await quantize(source, { calib: samples(source, 16), inputs: { state: 0, rate: 1 } });
    expect(warnings).toEqual([expect.stringMatching(/"state" looks like a recurrent state/)]);
  });
});

describe('raising the opset', () => {
  test('empty axes mean all axes', async () =>
    expect(
      (
        await rewritten(
          model((net, x) => net.op('ReduceSum', x, { axes: [] }), { opset: 11 }),
          [],
        )
      ).outputs[0].dims,
    ).toEqual([1, 1, 1, 1]));

  test.each(['floor', 'round_prefer_floor'])(
    'tf_half_pixel_for_nn with %s gets a standard mode',
    async (nearest_mode) => {
      const attributes = { coordinate_transformation_mode: 'tf_half_pixel_for_nn', nearest_mode };
      const source = model(
        (net, x) => net.op('Resize', [x, net.floats([]), net.floats([1, 1, 0.5, 2.5])], attributes),
        { opset: 11 },
      );
      expect(nodesOf(await rewritten(source, []), 'Resize')[0].text('coordinate_transformation_mode', '')).toBe(
        'half_pixel',
      );
    },
  );
});

test('int8 activations fuse where the runtime keeps int8, as on ARM64', async () => {
  const { model: bytes } = await quantize(FASHION, {
    calib: fixture('calib'),
    samples: 8,
    activationType: 'int8',
    precision: 'int8',
    effort: 'fast',
  });
  const optimizedModelFilePath = join(scratch(), 'optimized.onnx');
  const options = {
    optimizedModelFilePath,
    graphOptimizationLevel: 'extended',
    extra: { session: { qdqisint8allowed: '1' } },
  };
  await (await InferenceSession.create(bytes, options)).release();
  expect(typesOf(optimizedModelFilePath).filter((type) => /Conv$/.test(type))).toEqual(
    Array(nodesOf(bytes, 'Conv').length).fill('QLinearConv'),
  );
});

test('tensorrt gets Q/DQ pairs on a ConvTranspose', async () => {
  const source = model((net, x) => net.conv(net.op('ConvTranspose', [net.block(x), net.noise([16, 16, 3, 3])])));
  const { graph } = await quantized(source, { target: 'tensorrt' });
  expect(nodesOf(graph, 'ConvTranspose')[0].inputs.map(({ producer }) => producer.type)).toEqual(
    Array(2).fill('DequantizeLinear'),
  );
});

test.each([
  [127, 1],
  [64, 0],
])('inspect checks a QLinearConv with weights of %i for saturation', async (weight, count) => {
  const source = model((net, x) => {
    const zero = net.graph.scalar(0, 'uint8');
    const weights = [
      net.graph.constant(Tensor.from('int8', Array(16).fill(weight), [1, 16, 1, 1])),
      1,
      net.graph.scalar(0, 'int8'),
    ];
    return net.op('DequantizeLinear', [
      net.op('QLinearConv', [net.op('QuantizeLinear', [x, 1, zero]), 1, zero, ...weights, 1, zero]),
      1,
      zero,
    ]);
  });
  expect((await inspect(source)).runtime.saturatingLayers).toHaveLength(count);
});

test('a graph too large to load at once is measured in sections', async () => {
  const source = model((net, x) =>
    Array.from({ length: 150 }).reduce((y) => net.op('Add', [y, net.conv(y, { k: 1, gain: () => 0.01 })]), x),
  );
  const result = await quantized(source, { precision: 'int8', feeds: samples(source, 20) });
  expect([result.kernels.integerConvs, result.sqnr > 12]).toEqual([150, true]);
});

test('a failed allocation is reported as that, and not as a bad sample', async () => {
  const source = model((net, x) => [
    net.conv(x),
    net.op('ReduceSum', net.op('Expand', [net.pool(x), net.ints([1, 16, 2 ** 22, 2 ** 22])])),
  ]);
  await expect(quantize(source, { calib: samples(source, 1) })).rejects.toMatchObject({ code: 'out-of-memory' });
});
