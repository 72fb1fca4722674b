import { expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { model } from '../../support/build.js';
import { samples } from '../../support/run.js';

function perceptron(opset, irVersion) {
  const proto = decodeModel(model((net, x) => net.op('MatMul', [x, net.noise([96, 96])]), { shape: [1, 96], opset }));
  return encodeModel(Object.assign(proto, { irVersion }));
}

test('a source whose opset is too new for --min-runtime is refused', () =>
  expect(quantize(perceptron(23, 11), { precision: 'fp16', minRuntime: '1.21' })).rejects.toMatchObject({
    code: 'invalid-option',
    message: expect.stringContaining('has opset 23, which ONNX Runtime 1.21 cannot load'),
  }));

test.each([
  ['1.17', 9],
  ['1.21', 10],
  ['1.24', 12],
])('under --min-runtime %s, IR version 12 is written as %d', async (minRuntime, written) => {
  const source = perceptron(17, 12);
  const result = await quantize(source, { calib: samples(source, 8), effort: 'fast', minRuntime });
  expect(Number(decodeModel(result.model).irVersion)).toBe(written);
});
