/** Tests that the `layers` field and the Layers line count the source model's layers, whatever the rewrites do to them. */

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { quantize } from '../../src/index.js';
import { decodeModel, encodeModel } from '../../src/ir/onnx/codec.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';
import { describeLayers } from '../../src/report/describe.js';
import { formatQuantizeSummary } from '../../src/report/quantize-summary.js';
import { model } from '../support/build.js';
import { encoder, folderOf, mergedDecoder, texts } from '../support/generators.js';
import { FASHION, fixture, graphOf, nodesOf, samples, scratch } from '../support/run.js';

const listSchemes = ({ layers }) => layers.map(({ scheme }) => scheme);

function removeNodeNames(source) {
  const graph = graphOf(source);
  for (const node of graph.nodes()) node.name = '';
  return encodeGraph(graph);
}

/** A model whose rewrites add Convs for the HardSwish and the pool, and merge the two Convs that feed one Add. */
const rewrittenModel = model(
  (net, x) => {
    const wide = { from: 64, to: 64, k: 1 };
    const stem = net.op('HardSwish', net.conv(x, { from: 32, to: 64 }));
    const pooled = net.op('AveragePool', stem, { kernel_shape: [2, 2], strides: [2, 2] });
    const sum = net.op('Add', [net.conv(pooled, wide), net.conv(net.block(pooled, wide), wide)]);
    return net.conv(net.op('Relu', sum), wide);
  },
  { opset: 14, shape: [1, 32, 16, 16] },
);

test.each([
  ['named', rewrittenModel],
  ['unnamed', removeNodeNames(rewrittenModel)],
])('Convs that rewrites add or merge are counted as the %s Convs of the source', async (_, source) => {
  const result = await quantize(source, { calib: samples(source, 8), precision: 'int8' });
  const convs = nodesOf(source, 'Conv');
  expect(nodesOf(result.model, 'Conv').map(({ name }) => name)).not.toEqual(convs.map(({ name }) => name));
  expect(result.layers).toEqual(
    convs.map(({ displayName }) => ({ name: displayName, operator: 'Conv', scheme: 'w8a8-static' })),
  );
  expect(formatQuantizeSummary(result)).toMatch(/^Layers +5 of 5 in INT8$/m);
});

test.each([
  [{ precision: 'int8', excludeOp: ['Gemm'] }, /^17 of 18 in INT8\n1 in FP32 \(excluded\): logits$/],
  [{ precision: 'weights' }, /^18 of 18 in FP32, 17 of them with INT8 weights \(as --precision/],
  [{ precision: 'fp16' }, /^18 of 18 in FP16$/],
  [{ precision: 'int8', target: 'qnn' }, /^18 of 18 in INT8$/],
])('the Layers line is true for %j', async (options, lines) => {
  const result = await quantize(FASHION, { calib: fixture('calib'), samples: 8, effort: 'fast', ...options });
  expect(describeLayers(result).join('\n')).toMatch(lines);
});

test("an unnamed layer in FP32 keeps the quantizer's reason", async () => {
  const options = { calib: fixture('calib'), samples: 8, effort: 'fast' };
  const [named, unnamed] = [await quantize(FASHION, options), await quantize(removeNodeNames(FASHION), options)];
  const listReasons = ({ layers }) => layers.flatMap(({ reason }) => reason ?? []);
  expect(listReasons(named).length).toBeGreaterThan(0);
  expect(listReasons(named)).toEqual(named.floatLayers.map(({ reason }) => reason));
  expect([listSchemes(unnamed), listReasons(unnamed)]).toEqual([listSchemes(named), listReasons(named)]);
});

test.each([
  [{}, ['w8a8-dynamic']],
  [{ precision: 'int4' }, ['w4-group', 'w8a8-dynamic']],
  [{ target: 'web' }, ['w8a8-dynamic']],
  [{ target: 'webgpu' }, ['w8-group']],
])("every graph of a folder is counted under %j, with both branches of its decoder's If", async (options, schemes) => {
  const home = scratch();
  const calib = join(home, 'texts.txt');
  writeFileSync(calib, texts(40).join('\n'));
  const files = { 'encoder_model.onnx': encoder(), 'decoder_model_merged.onnx': mergedDecoder() };
  const result = await quantize(folderOf(join(home, 'model'), files), { calib, output: join(home, 'out'), ...options });
  // The encoder has one layer. The branches share an embedding, Q, K, V, the output projection, two MLP layers and the tied head.
  expect(result.layers).toHaveLength(1 + 8);
  expect(listSchemes(result).filter((scheme) => !schemes.includes(scheme))).toEqual([]);
  expect(listSchemes(result)).toContain(schemes[0]);
});

test('the layers of a branch that no sample takes are counted, in FP32', async () => {
  const shape = [1, 32, 8, 8];
  const isAlwaysTrue = (net, x) => net.op('Greater', [net.op('ReduceSum', x, { keepdims: 0 }), -1e6]);
  const outer = decodeModel(model((net, x) => net.op('If', isAlwaysTrue(net, x)), { shape }));
  const createBranch = (name, seed) => {
    const make = (net, x) => {
      for (const initializer of outer.graph.initializer) net.graph.reservedNames.add(initializer.name);
      return net.block(net.block(x, { from: 32, to: 32 }), { from: 32, to: 32 });
    };
    const GRAPH_ATTRIBUTE = 5;
    return { name, type: GRAPH_ATTRIBUTE, g: { ...decodeModel(model(make, { shape, seed })).graph, input: [] } };
  };
  outer.graph.node.at(-1).attribute = [createBranch('then_branch', 1), createBranch('else_branch', 2)];
  const source = encodeModel(outer);
  const result = await quantize(source, { calib: samples(source, 24), precision: 'int8' });
  expect(describeLayers(result)).toEqual([
    '2 of 4 in INT8',
    expect.stringMatching(/^2 in FP32.* \(no sample takes its branch\)/),
  ]);
});
