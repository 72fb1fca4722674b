import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { quantize, validate } from '../../src/index.js';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';
import { FASHION, fixture, graphOf, scratch } from '../support/run.js';

const WITH_THRESHOLD = { data: fixture('eval'), samples: 4, minSqnr: 5 };
const quantized = quantize(FASHION, { precision: 'weights' });

function edited(edit) {
  const graph = graphOf(FASHION);
  edit(graph);
  return encodeGraph(graph);
}

function folderWith(files = {}) {
  const folder = join(scratch(), 'model');
  mkdirSync(folder);
  copyFileSync(FASHION, join(folder, 'model.onnx'));
  for (const [name, bytes] of Object.entries(files)) writeFileSync(join(folder, name), bytes);
  return folder;
}

describe('a model is not passed by comparing it with itself', () => {
  const relabelled = edited((graph) => graph.metadata.set('note', 'saved again'));
  const extended = edited((graph) => graph.addOutput(graph.op('Identity', [graph.inputs[0]], {}, 'copy')));

  test.each([
    ['the same path', async () => [FASHION, FASHION]],
    ['a copy with other metadata', async () => [FASHION, relabelled]],
    ['the quantized model twice', async () => [(await quantized).model, (await quantized).model]],
  ])('as %s', async (_, models) =>
    expect(validate(...(await models()), WITH_THRESHOLD)).rejects.toThrow(/the same model/),
  );

  test.each([
    ['a copy of the source', {}],
    ['another export in FP32', { 'model.onnx': extended }],
    ['an optimized variant in FP32', { 'model_O2.onnx': extended }],
    ['FP32 under the name of a quantized variant', { 'model_quantized.onnx': relabelled }],
  ])('in a folder with only %s', (_, files) =>
    expect(validate(folderWith(), folderWith(files), WITH_THRESHOLD)).rejects.toThrow(/no quantized graph/),
  );

  test('but a folder is compared with the quantized variant in it', async () => {
    const folder = folderWith({ 'model_quantized.onnx': (await quantized).model });
    expect(await validate(folder, folder, WITH_THRESHOLD)).toMatchObject({
      passed: true,
      variants: [{ graphs: [join(folder, 'model_quantized.onnx')] }],
    });
  });

  test('but one changed weight makes another model', async () => {
    const changed = edited((graph) => {
      const weight = graph.nodes().find(({ type }) => type === 'Conv').inputs[1];
      const { dims } = weight.constant;
      weight.setConstant(Tensor.from('float32', weight.constant.floats().with(0, 0.01), dims));
    });
    expect((await validate(FASHION, changed, WITH_THRESHOLD)).warnings).toEqual([]);
  });
});
