/** Tests the warnings about samples that do not exercise the whole model, and that no accuracy is then claimed. */

import { expect, test } from 'vitest';
import { inspect, quantize, validate } from '../../../src/index.js';
import { formatInspectSummary } from '../../../src/report/inspect-summary.js';
import { formatQuantizeSummary } from '../../../src/report/quantize-summary.js';
import { model } from '../../support/build.js';
import { FASHION, PRECISIONS, run, samples, sqnr } from '../../support/run.js';

const inpainter = model((net, x) => {
  const mask = net.input('mask', [1, 1, 8, 8]);
  const kept = net.op('Mul', [x, net.op('Sub', [1, mask])]);
  return net.op('Add', [net.op('Mul', [net.conv(net.block(kept)), mask]), kept]);
});
const images = samples(inpainter, 20).map(({ x }) => ({ x }));

test('a constant input that masks out layers is named, and no accuracy is reported', async () => {
  const result = await quantize(inpainter, { calib: images, inputs: { mask: 0 } });
  expect(result.warnings).toContainEqual(
    expect.stringMatching(/Input "mask" .* keeps 2 layers from reaching any output/),
  );
  expect(formatQuantizeSummary(result)).toMatch(/^Agreement +not evaluated, since input "mask"/);
  expect(formatQuantizeSummary(result)).not.toMatch(/ dB/);
  await expect(validate(inpainter, result.model, { data: images, minSqnr: 20 })).rejects.toThrow(
    /No minimum can be checked/,
  );
});

test('a constant input that masks out no layer gets no warning', async () => {
  const { warnings, fidelity } = await quantize(inpainter, { calib: images, inputs: { mask: 0.5 } });
  expect([warnings, fidelity.unearned]).toEqual([[], undefined]);
});

test.each(PRECISIONS)(
  'under %s, a head whose input is always empty stays in float, and its output is not measured',
  async (precision) => {
    const source = model((net, x) => [net.conv(x), net.conv(net.block(net.input('crops', ['n', 16, 4, 4])))]);
    const result = await quantize(source, { calib: samples(source, 20, { open: () => 0 }), precision });
    expect(result.warnings).toEqual([expect.stringMatching(/Output "Conv_3" is empty on every sample/)]);
    expect(result.fidelity.outputs.map(({ measured }) => measured)).toEqual([true, false]);
    const feeds = samples(source, 3, { open: () => 2 });
    expect(sqnr(await run(source, feeds), await run(result.model, feeds))).toBeGreaterThan(25);
  },
);

test('a synthetic sample gives no accuracy result', async () => {
  const result = await quantize(FASHION, { precision: 'weights' });
  expect(result.warnings).toEqual([expect.stringMatching(/synthetic sample/)]);
  expect(formatQuantizeSummary(result)).not.toMatch(/ dB/);
});

test('a file that needs a newer runtime than its source says so', async () => {
  const needs = async (opset) => {
    const source = model((net, x) => net.conv(x), { opset });
    return (await quantize(source, { calib: samples(source, 4), precision: 'int8' })).needs;
  };
  expect([await needs(21), await needs(23)]).toEqual([null, { runtime: '1.24', because: "opset 23's QuantizeLinear" }]);
});

test('inspect says what each output means, and on what evidence', async () => {
  const source = model(
    (net, x) => {
      const state = net.op('Tanh', net.op('Add', [x, net.input('state', [1, 16])]));
      state.producer.setOutput(0, net.graph.define('new_state'));
      return [net.op('Softmax', net.graph.value('new_state')), net.graph.value('new_state')];
    },
    { shape: [1, 16] },
  );
  const result = await inspect(source);
  expect(result.use.states).toEqual([{ input: 'state', output: 'new_state' }]);
  expect(formatInspectSummary(result)).toContain(
    '"Softmax": class scores, for --task classes (from the Softmax that makes it)',
  );
});
