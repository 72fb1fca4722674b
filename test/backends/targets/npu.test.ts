import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { formatQuantizeSummary } from '../../../src/report/quantize-summary.js';
import { float, model } from '../../support/build.js';
import { decoder, folderOf, texts } from '../../support/generators.js';
import { graphOf, nodesOf, run, samples, scratch, sqnr, typesOf } from '../../support/run.js';

async function forNpu(source, options = {}, open = () => 8) {
  const result = await quantize(source, { calib: samples(source, 24, { open }), target: 'qnn', ...options });
  const fresh = samples(source, 4, { seed: 2, open });
  return { ...result, sqnr: sqnr(await run(source, fresh), await run(result.model, fresh, 'disabled')) };
}
/** Returns the scale and the zero point of a Q or a DQ. */
const getQuantParams = ({ inputs }) => inputs.slice(1).map(({ constant }) => constant.floats()[0]);
const hardSwish = (net, x) => net.op('Mul', [x, net.op('HardSigmoid', x, { alpha: float(1 / 6), beta: float(0.5) })]);
const cnn = (net, x) =>
  net.op('MaxPool', net.op('Add', [x, net.conv(hardSwish(net, net.conv(net.block(x))))]), { kernel_shape: [2, 2] });

test('every node lies between Q/DQ pairs, at fixed sizes, and a data-movement operator keeps its quantization parameters', async () => {
  const result = await forNpu(model(cnn, { shape: [1, 16, 'h', 'w'] }));
  const nodes = graphOf(result.model)
    .nodes()
    .filter(({ type }) => !type.endsWith('Linear'));
  expect(nodes.map(({ type }) => type)).toEqual(['Conv', 'Conv', 'HardSwish', 'Conv', 'Add', 'MaxPool']);
  for (const { operands, output } of nodes) {
    expect(new Set(operands.map(({ producer }) => producer?.type))).toEqual(new Set(['DequantizeLinear']));
    expect(output.soleConsumer.type).toBe('QuantizeLinear');
  }
  expect(getQuantParams(nodes[5].output.soleConsumer)).toEqual(getQuantParams(nodes[5].input.producer));
  expect(graphOf(result.model).inputs[0].declared.dims).toEqual([1, 16, 8, 8]);
  expect(formatQuantizeSummary(result)).toMatch(/Fixed shapes +x=1x16x8x8[\s\S]*No NPU has run this file/);
  expect(result.sqnr).toBeGreaterThan(24);
});

test('an accuracy target promotes layers to 16 bits, and --precision int8 promotes none', async () => {
  const narrow = await forNpu(model(cnn), { precision: 'int8' });
  const wide = await forNpu(model(cnn), { minSqnr: narrow.fidelity.outputs[0].sqnr + 5 });
  expect([narrow.layerWidths.sixteenBit, wide.layerWidths.sixteenBit > 0]).toEqual([0, true]);
  expect(wide.sqnr).toBeGreaterThan(narrow.sqnr + 2);
});

test("each layer's requantization factor is exact in float16", async () => {
  for (const { inputs, output } of nodesOf((await forNpu(model(cnn), { precision: 'int8' })).model, 'Conv')) {
    const ratio = getQuantParams(inputs[0].producer)[0] / getQuantParams(output.soleConsumer)[0];
    for (const scale of inputs[1].producer.inputs[1].constant.floats()) {
      const units = (scale * ratio) / 2 ** (Math.floor(Math.log2(scale * ratio)) - 10);
      expect(units).toBeCloseTo(Math.round(units), 2);
    }
  }
});

test('boxes and scores share no quantization parameters', async () => {
  const head = (net, x) =>
    net.op('Concat', [net.op('Mul', [net.conv(x), 600]), net.op('Sigmoid', net.conv(x))], { axis: 1 });
  expect(typesOf((await forNpu(model(head))).model).at(-1)).toBe('Concat');
});

test("a mask's huge constant is brought into range", async () => {
  const mask = (net) => net.floats([0, 0, 0, 0, 0, 0, -3.4e38, -3.4e38]);
  const result = await forNpu(model((net, x) => net.op('Softmax', net.op('Add', [net.conv(x), mask(net)]))));
  expect(result.rewrites).toContainEqual({ name: 'bound-masks', count: 1 });
  expect(result.sqnr).toBeGreaterThan(20);
});

test('an operator that the chip lacks is named', async () => {
  const tail = (net, x) =>
    [net.conv(x)].flatMap((y) => [y, net.op('ReduceMax', net.op('Cast', net.op('NonZero', y), { to: 1 }))]);
  expect((await forNpu(model(tail))).warnings.join()).toMatch(/not known to run NonZero.*stay in one piece/);
});

test('a model that generates text is refused, with the reason', async () => {
  const home = scratch();
  writeFileSync(join(home, 'texts.txt'), texts(8).join('\n'));
  const options = { calib: join(home, 'texts.txt'), output: join(home, 'out'), target: 'qnn' };
  await expect(quantize(folderOf(join(home, 'model'), { 'model.onnx': decoder() }), options)).rejects.toThrow(
    /KV cache/,
  );
});

test('samples that can be read only once will do', async () => {
  const source = model(cnn);
  const { calibration } = await forNpu(source, { calib: samples(source, 12).values() });
  expect(calibration.samples).toBe(12);
});

test('every output declares its shape, as ONNX requires', async () => {
  const result = await forNpu(model(cnn, { shape: ['n', 16, 'h', 8] }));
  expect(graphOf(result.model).outputs.map(({ declared }) => declared.dims)).toEqual([[8, 16, 7, 7]]);
});

test.each([[[1, 16, 8, 9]], [[1, 16, 8]]])('--shape %j is refused where the model says otherwise', (x) =>
  expect(forNpu(model(cnn, { shape: ['n', 16, 'h', 8] }), { shapes: { x } })).rejects.toMatchObject({
    code: 'invalid-option',
    message: expect.stringContaining('does not fit input "x"'),
  }),
);

test('a size that depends on the values is not fixed to that of a sample', async () => {
  const cut = (net, x) => {
    const positive = net.op('Cast', net.op('Greater', [net.op('ReduceMax', x, { keepdims: 0 }), 10]), { to: 7 });
    const end = net.op('Add', [positive, net.ints([4])]);
    const kept = net.op('Slice', [net.conv(x), net.ints([0]), end, net.ints([3])]);
    return net.op('Reshape', [net.op('Relu', kept), net.op('Shape', kept)]);
  };
  const source = model(cut);
  const result = await forNpu(source, { effort: 'fast' });
  expect(graphOf(result.model).outputs[0].declared.dims?.[3]).not.toBe(4);
});
