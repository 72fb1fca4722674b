import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { estimateIntegerConvTime } from '../../../src/backends/targets/costs.js';
import { readDevice } from '../../../src/backends/targets/devices.js';
import { quantize, validate } from '../../../src/index.js';
import { detectConvFusion, detectInt16Saturation } from '../../../src/pipeline/tune/detect-cpu-traits.js';
import { estimateFloatTime } from '../../../src/quantization/allocation/estimates/node-costs.js';
import { model } from '../../support/build.js';
import { FASHION, fixture, graphOf, nodesOf, quantized, ROOT, rewritten, scratch } from '../../support/run.js';

const QUICK = { calib: fixture('calib'), samples: 16, effort: 'fast' };
const shipped = readFileSync(join(ROOT, 'bin', 'devices', 'x64-avx2.json'), 'utf8');
function deviceFile(text) {
  const path = join(scratch(), 'device.json');
  writeFileSync(path, text);
  return path;
}

test('a device file gives the same bytes by its bundled name and by its path', async () => {
  const byName = await quantize(FASHION, { ...QUICK, device: 'x64-avx2' });
  const byFile = await quantize(FASHION, { ...QUICK, device: deviceFile(shipped) });
  expect(Buffer.from(byFile.model).equals(byName.model)).toBe(true);
  expect(byName.kernels.integerConvs).toBeGreaterThan(0);
});

test('a machine whose integer kernels are slow gets none', async () => {
  const device = JSON.parse(shipped);
  for (const [kernel, row] of Object.entries(device.rates))
    if (kernel.startsWith('integer')) device.rates[kernel] = row.map((rate) => 50 * rate);
  const { kernels } = await quantize(FASHION, { ...QUICK, device: deviceFile(JSON.stringify(device)) });
  expect(kernels.integerConvs).toBe(0);
});

test('a model for a CPU that does not saturate is evaluated without saturation, on any machine', async () => {
  const device = deviceFile(JSON.stringify({ ...JSON.parse(shipped), saturates: false }));
  const [limited, exact] = [
    await quantize(FASHION, { ...QUICK, precision: 'int8' }),
    await quantize(FASHION, { ...QUICK, precision: 'int8', device }),
  ];
  expect(exact.fidelity.outputs[0].sqnr).toBeGreaterThan(limited.fidelity.outputs[0].sqnr - 1);
});

test.each([
  [shipped.slice(0, 200), /cut short/],
  ['{"name": "other"}', /not a file from `kenosis tune`/],
  [shipped.replace('"kenosisDevice": 1', '"kenosisDevice": 2'), /later Kenosis/],
])('a bad file is refused', (text, message) =>
  expect(quantize(FASHION, { ...QUICK, device: deviceFile(text) })).rejects.toThrow(message),
);

test('tuning finds an activation type that fuses, and whether sums saturate', async () => {
  expect([await detectConvFusion('uint8'), await detectConvFusion('int8')]).toContain(true);
  if (process.platform === 'linux')
    expect(await detectInt16Saturation()).toBe(
      process.arch === 'x64' && !/vnni/.test(readFileSync('/proc/cpuinfo', 'utf8')),
    );
});

test('a HardSwish costs less after a Conv where the cost model says that it fuses', async () => {
  const graph = await rewritten(
    model((net, x) => net.op('HardSwish', net.conv(x)), { opset: 14 }),
    [],
  );
  const costs = JSON.parse(shipped);
  const [unfused, fused] = [false, true].map((fusesHardSwish) =>
    estimateFloatTime(nodesOf(graph, 'HardSwish')[0], { ...costs, fusesHardSwish }),
  );
  expect(fused).toBeLessThan(unfused);
});

test('dilation slows the Conv that copies its windows, and not the fast one', () => {
  const slowdown = (outputs) => {
    const sizes = {
      inputChannels: 12,
      outputChannels: outputs,
      groups: 1,
      kernelPositions: 49,
      outputPixels: 3136,
      is2d: true,
    };
    const [plain, dilated] = [false, true].map((isDilated) =>
      estimateIntegerConvTime(readDevice('x64-avx2'), { ...sizes, isDilated }),
    );
    return dilated / plain;
  };
  expect(slowdown(12)).toBeGreaterThan(1.5);
  expect(slowdown(16)).toBe(1);
});

test.each(['cpu', 'qnn'])(
  '--input-type uint8 takes bytes on %s, and validate feeds each file its own way',
  async (target) => {
    const floats = await quantize(FASHION, { ...QUICK, target });
    const bytes = await quantize(FASHION, { ...QUICK, target, inputType: 'uint8' });
    const { type, dims } = graphOf(bytes.model).inputs[0].declared;
    expect([type, dims.at(-1) <= 3]).toEqual(['uint8', true]);
    const data = { data: fixture('calib'), samples: 16 };
    const [a, b] = [await validate(FASHION, floats.model, data), await validate(FASHION, bytes.model, data)];
    expect(b.fidelity.outputs[0].sqnr).toBeGreaterThan(a.fidelity.outputs[0].sqnr - 0.5);
  },
);

test('a device that prefers int8 activations and whole tiles gets both, and keeps the rewrites', async () => {
  const arm = { ...JSON.parse(shipped), storageTypes: ['int8', 'uint8'], convOutputMultiple: 16, saturates: false };
  const source = model(
    (net, x) => {
      const features = net.block(net.block(x, { from: 3, to: 32 }), { from: 32, to: 40 });
      const upsampled = net.op('Resize', [features, undefined, net.floats([1, 1, 2, 2])], { mode: 'nearest' });
      return net.conv(upsampled, { from: 40, k: 1 });
    },
    { shape: [1, 3, 16, 16] },
  );
  const { graph, rewrites, sqnr } = await quantized(source, {
    device: deviceFile(JSON.stringify(arm)),
    precision: 'int8',
  });
  expect(new Set(nodesOf(graph, 'QuantizeLinear').map(({ inputs }) => inputs[2].constant.type))).toEqual(
    new Set(['int8']),
  );
  expect(nodesOf(graph, 'Conv').map(({ inputs }) => inputs[1].producer.input.constant.dims[0])).toEqual([32, 48, 16]);
  expect(rewrites.map(({ name }) => name)).toContain('pad-first-layer');
  expect(sqnr).toBeGreaterThan(28);
  const onX64 = await quantized(source, { activationType: 'int8', precision: 'int8' });
  expect(onX64.rewrites.map(({ name }) => name)).not.toContain('pad-first-layer');
});
