import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { readText } from '../../src/common/text.js';
import { parseModelConfig } from '../../src/data/configs/hugging-face.js';
import { parseOnnxMetadata } from '../../src/data/configs/ultralytics.js';
import { fitImage } from '../../src/data/images/resize.js';
import { readTexts } from '../../src/data/text/texts.js';
import { loadTokenizer } from '../../src/data/text/tokenizer.js';
import { quantize } from '../../src/index.js';
import { model, Net } from '../support/build.js';
import { fixture, graphOf, scratch } from '../support/run.js';

const dynamicShapeModel = (make = (_net, x) => x) =>
  model((net, x) => net.pool(net.block(make(net, x), { from: 3 })), { shape: ['n', 'c', 'h', 'w'] });

function writeModelFolder(files, source = dynamicShapeModel()) {
  const folder = scratch();
  writeFileSync(join(folder, 'model.onnx'), source);
  for (const [name, content] of Object.entries(files))
    writeFileSync(join(folder, name), content instanceof Buffer ? content : JSON.stringify(content));
  return (name) => join(folder, name);
}

const quantizeWithConfigs = (files, source) =>
  quantize(writeModelFolder(files, source)('model.onnx'), { calib: fixture('calib'), samples: 16, effort: 'fast' });
const processor = (config) => ({ 'preprocessor_config.json': config });
const VIT = { image_processor_type: 'ViTImageProcessor', size: 32 };

test.each([
  [
    'SAM',
    processor({ image_processor_type: 'SamImageProcessor', size: { longest_edge: 32 } }),
    { resize: 'corner', fill: [124, 116, 104] },
  ],
  [
    'Donut',
    processor({ image_processor_type: 'DonutImageProcessor', size: [24, 32] }),
    { size: [32, 24], resize: 'letterbox', fill: [0] },
  ],
  [
    'numbers in quotes',
    processor({ ...VIT, rescale_factor: '0.5', do_normalize: 'false' }),
    { std: Array(3).fill(expect.closeTo(1 / 127.5, 6)) },
  ],
  [
    'ClsResizeImg',
    { 'inference.yml': { PreProcess: { transform_ops: [{ ClsResizeImg: { image_shape: [3, 16, 64] } }] } } },
    { resize: 'line', std: [0.5, 0.5, 0.5] },
  ],
  [
    'PadStride',
    {
      'infer_cfg.yml': {
        Preprocess: [
          { type: 'Resize', target_size: [20, 33], keep_ratio: true },
          { type: 'PadStride', stride: 16 },
        ],
      },
    },
    { size: [32, 48], resize: 'corner' },
  ],
])('%s is read as its library reads it', async (_, files, wanted) =>
  expect((await quantizeWithConfigs(files)).preprocessing).toMatchObject(wanted),
);

test('pixels that are cast first are still an image', async () =>
  expect(
    (
      await quantizeWithConfigs(
        processor(VIT),
        dynamicShapeModel((net, x) => net.op('Cast', x, { to: 1 })),
      )
    ).preprocessing.channels,
  ).toBe(3));

test('a word where a number belongs is named', async () => {
  const path = writeModelFolder(processor({ ...VIT, rescale_factor: 'small' }))('model.onnx');
  const { warnings } = await quantize(path, { calib: fixture('calib'), size: [8, 8], effort: 'fast' });
  expect(warnings).toContainEqual(expect.stringMatching(/preprocessor_config.json.*"small" where a number belongs/));
});

test("YOLOv5's metadata gives its letterbox", () => {
  const graph = graphOf(dynamicShapeModel());
  graph.metadata.set('stride', '32').set('names', "{0: 'cat'}");
  expect(parseOnnxMetadata(graph)).toMatchObject({
    classes: ['cat'],
    preprocessing: { resize: 'letterbox', mean: [0], std: [1] },
  });
});

test('an image in the corner is padded below and to the right', () => {
  const image = { width: 2, height: 1, channels: 1, pixels: Uint8Array.of(9, 9) };
  expect([...fitImage(image, { size: [3, 2], resize: 'corner', mean: [0], fill: [5] }).pixels]).toEqual([
    9, 9, 5, 5, 5, 5,
  ]);
});

test.each([
  [{ architectures: ['BertForTokenClassification'] }, 'tags'],
  [{ architectures: ['BertForSequenceClassification'], id2label: { 0: 'LABEL_0' } }, 'ranking'],
  [{ architectures: ['ViTForImageClassification'], problem_type: 'multi_label_classification' }, 'labels'],
  [{ architectures: ['BertModel'] }, undefined],
])('the task is inferred from %o', (config, task) => expect(parseModelConfig(config).task).toBe(task));

const WORDS = {
  model: { type: 'WordLevel', unk_token: '<unk>', vocab: { '<s>': 0, '<pad>': 1, '<unk>': 2, cat: 3, s: 4 } },
  pre_tokenizer: { type: 'Whitespace' },
  added_tokens: [],
  normalizer: null,
  post_processor: null,
  decoder: null,
};

test("a WordLevel tokenizer takes whole words, and RoBERTa's padding and positions come from its config", async () => {
  const pathTo = writeModelFolder({
    'tokenizer.json': WORDS,
    'config.json': { model_type: 'roberta', pad_token_id: 1, max_position_embeddings: 514 },
  });
  const tokenizer = await loadTokenizer(pathTo('tokenizer.json'));
  expect(tokenizer.encode('cat cats s', 512).ids).toEqual([3, 2, 4]);
  expect(tokenizer).toMatchObject({ padTokenId: 1, firstPositionId: 2, maxTokens: 512 });
});

test('texts that are cut get a warning', async () => {
  const pathTo = writeModelFolder({ 'tokenizer.json': WORDS, 'texts.txt': Buffer.from('cat '.repeat(600)) });
  const job = new Job();
  const input = new Net().input('ids', [1, 'n'], 'int64');
  const { items } = await readTexts(
    [{ name: 'texts.txt', path: pathTo('texts.txt') }],
    [input],
    await loadTokenizer(pathTo('tokenizer.json'), undefined),
    job,
  );
  expect([(await items[0].load()).ids.dims, job.warnings]).toEqual([
    [1, 512],
    [expect.stringMatching(/cut to 512 tokens/)],
  ]);
});

test('a stray NUL is dropped, Windows-1252 is read, and Shift-JIS is named', () => {
  const pathTo = writeModelFolder({
    nul: Buffer.from('ab\0cd ef'),
    western: Buffer.from('un caf\xe9 cr\xe8me, eine Gr\xf6\xdfe', 'latin1'),
    japanese: Buffer.from('82b182f182c982bf82cd0a8365835883670a', 'hex'),
  });
  expect([readText(pathTo('nul')), readText(pathTo('western'))]).toEqual(['abcd ef', 'un café crème, eine Größe']);
  expect(() => readText(pathTo('japanese'))).toThrow(/not UTF-8.*CP932/);
});
