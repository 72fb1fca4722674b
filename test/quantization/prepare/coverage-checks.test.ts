import { expect, test } from 'vitest';
import { inspect, quantize, validate } from '../../../src/index.js';
import { formatInspectSummary, formatQuantizeSummary } from '../../../src/report/text.js';
import { model } from '../../support/build.js';
import { FASHION, PRECISIONS, run, samples, sqnr } from '../../support/run.js';

const inpainter = model((net, x) => {
  const mask = net.input('mask', [1, 1, 8, 8]);
  const kept = net.op('Mul', [x, net.op('Sub', [1, mask])]);
  return net.op('Add', [net.op('Mul', [net.conv(net.block(kept)), mask]), kept]);
});
const pictures = samples(inpainter, 20).map(({ x }) => ({ x }));

test('an input that silences layers is named, and no figure is given', async () => {
  const result = await quantize(inpainter, { calib: pictures, inputs: { mask: 0 } });
  expect(result.warnings).toContainEqual(
    expect.stringMatching(/Input "mask" .* keeps 2 layers from reaching any output/),
  );
  expect(formatQuantizeSummary(result)).toMatch(/^Answers +not judged, since input "mask"/);
  expect(formatQuantizeSummary(result)).not.toMatch(/ dB/);
  await expect(validate(inpainter, result.model, { data: pictures, minSqnr: 20 })).rejects.toThrow(
    /No minimum can be checked/,
  );
});

test('one that is held and lets them through is not', async () => {
  const { warnings, fidelity } = await quantize(inpainter, { calib: pictures, inputs: { mask: 0.5 } });
  expect([warnings, fidelity.unearned]).toEqual([[], undefined]);
});

test.each(PRECISIONS)(
  'under %s, a head that never gets a row stays in float, and its output has no figure',
  async (precision) => {
    const source = model((net, x) => [net.conv(x), net.conv(net.block(net.input('crops', ['n', 16, 4, 4])))]);
    const result = await quantize(source, { calib: samples(source, 20, { open: () => 0 }), precision });
    expect(result.warnings).toEqual([expect.stringMatching(/Output "Conv_3" is empty on every sample/)]);
    expect(result.fidelity.outputs.map(({ measured }) => measured)).toEqual([true, false]);
    const feeds = samples(source, 3, { open: () => 2 });
    expect(sqnr(await run(source, feeds), await run(result.model, feeds))).toBeGreaterThan(25);
  },
);

test('a made-up sample earns no figure', async () => {
  const result = await quantize(FASHION, { precision: 'weights' });
  expect(result.warnings).toEqual([expect.stringMatching(/made-up sample/)]);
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
