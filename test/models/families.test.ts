import { existsSync, readdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { SYNTHETIC } from '../../src/common/api/measures.js';
import { quantize, validate } from '../../src/index.js';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { model, Net } from '../support/build.js';
import { decoder, folderOf, mergedDecoder, texts, VOCABULARY } from '../support/generators.js';
import { fixture, scratch } from '../support/run.js';

function setUp(files) {
  const home = scratch();
  writeFileSync(join(home, 'texts.txt'), texts(24).join('\n'));
  return { textFile: join(home, 'texts.txt'), source: folderOf(join(home, 'model'), files), output: join(home, 'out') };
}

function graphWith(input, output, make) {
  const net = new Net({ opset: 14 });
  net.graph.inputs.length = 0;
  const result = net.graph.define(output);
  make(net, net.input(...input)).producer.setOutput(0, result);
  return net.finish(result);
}
const PIXELS = ['pixel_values', ['batch', 3, 32, 32]];
const patches = (net, x) =>
  net.op('Reshape', [net.op('Conv', [x, net.noise([64, 3, 8, 8])], { strides: [8, 8] }), net.ints([0, 16, 64])]);
const embedded = (net, x) =>
  net.op('MatMul', [net.op('ReduceMean', x, { axes: [1], keepdims: 0 }), net.noise([64, 64])]);
const IMAGE_OPTIONS = { calib: fixture('calib'), samples: 12, effort: 'fast' };

test('an image-to-text model is evaluated by its text', async () => {
  const { source, output } = setUp({
    'encoder_model.onnx': graphWith(PIXELS, 'last_hidden_state', patches),
    'decoder_model_merged.onnx': mergedDecoder(),
  });
  const { fidelity, folder } = await quantize(source, { ...IMAGE_OPTIONS, output });
  expect(folder.graphs).toHaveLength(2);
  expect(fidelity.answers.agreement).toBeGreaterThan(60);
});

test('a dual encoder takes images and texts', async () => {
  const embeddingTable = (net) =>
    net.graph.constant(Tensor.from('float32', net.random.normals(64 * VOCABULARY), [VOCABULARY, 64]));
  const { source, output, textFile } = setUp({
    'vision_model.onnx': graphWith(PIXELS, 'image_embeds', (net, x) => embedded(net, patches(net, x))),
    'text_model.onnx': graphWith(['input_ids', ['batch', 'n'], 'int64'], 'text_embeds', (net, x) =>
      embedded(net, net.op('Gather', [embeddingTable(net), x])),
    ),
  });
  const { fidelity } = await quantize(source, { ...IMAGE_OPTIONS, calib: [fixture('calib'), textFile], output });
  expect(fidelity.answers.kind).toBe('matches');
  expect(fidelity.outputs.map(({ sqnr }) => sqnr > 20)).toEqual([true, true]);
});

test('any other folder shrinks with no samples, and keeps the files beside its graphs', async () => {
  const part = model((net, x) => net.op('MatMul', [x, net.noise([96, 96])]), { shape: [1, 96] });
  const { source, output } = setUp({ 'unet/model.onnx': part, 'vae/model.onnx': part, 'voices/a.bin': 'voice' });
  const result = await quantize(source, { precision: 'weights', output });
  expect([result.fidelity.on, result.output.bytes < 0.35 * result.source.bytes]).toEqual([SYNTHETIC, true]);
  expect(existsSync(join(output, 'voices', 'a.bin'))).toBe(true);
});

async function writeQuantizedFolder() {
  const { source, output, textFile } = setUp({ 'model.onnx': decoder() });
  const rerun = () => quantize(source, { precision: 'weights', output });
  await rerun();
  return { source, output, textFile, rerun };
}

test('a folder with a marker of format 1 is replaced, unless a file is newer than the marker', async () => {
  const { output, rerun } = await writeQuantizedFolder();
  const files = readdirSync(output).filter((name) => name !== '.kenosis');
  writeFileSync(join(output, '.kenosis'), `${files.join('\n')}\n`);
  await rerun();
  writeFileSync(join(output, '.kenosis'), `${files.join('\n')}\n`);
  utimesSync(join(output, '.kenosis'), 0, 0);
  writeFileSync(join(output, 'config.json'), '{"mine": 1}');
  await expect(rerun()).rejects.toThrow(/config.json was changed/);
  expect(readFileSync(join(output, 'config.json'), 'utf8')).toBe('{"mine": 1}');
});

test('validate fails a folder that lacks a file that clients read', async () => {
  const { source, output, textFile } = await writeQuantizedFolder();
  expect((await validate(source, output, { data: textFile, minSqnr: 10 })).passed).toBe(true);
  rmSync(join(output, 'config.json'));
  expect((await validate(source, output, { data: textFile, minSqnr: 10 })).passed).toBe(false);
});
