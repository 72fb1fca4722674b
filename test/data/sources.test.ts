import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { zipSync } from 'fflate';
import sharp from 'sharp';
import { pack } from 'tar-stream';
import { describe, expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { withData } from '../../src/data/open.js';
import { Net } from '../support/build.js';
import { fixture, npy, scratch } from '../support/run.js';
import { TOKENIZER } from '../support/tokenizer.js';

const BAGS = fixture('calib', '8-bag');
const NAMES = readdirSync(BAGS).sort().slice(0, 3);
const FILES = Object.fromEntries(NAMES.map((name) => [`photos/${name}`, readFileSync(join(BAGS, name))]));
const IMAGE_GRAPH = new Net({ shape: [1, 1, 8, 8] }).graph;

function load(source, { graph = IMAGE_GRAPH, options = {}, limit = 100, modelPath = undefined } = {}) {
  const job = new Job();
  return withData(source, graph, { options, limit, job, modelPath }, async ({ all, preparation }) => {
    const feeds = [];
    for await (const { feed } of all.stream('')) feeds.push(feed);
    return { names: all.names.map((name) => basename(name)), feeds, warnings: job.warnings, ...preparation };
  });
}

function folderWith(files) {
  const folder = scratch();
  for (const [name, contents] of Object.entries(files)) {
    mkdirSync(join(folder, name, '..'), { recursive: true });
    writeFileSync(join(folder, name), contents);
  }
  return folder;
}

function tar(files) {
  const archive = pack();
  for (const [name, contents] of Object.entries(files)) archive.entry({ name }, contents);
  archive.entry({ name: 'link.png', type: 'symlink', linkname: 'photos' });
  archive.finalize();
  return buffer(archive);
}

const CLUTTER = { ...FILES, '__MACOSX/photos/._a.png': Buffer.of(0), 'photos/a.txt': Buffer.from('0 1 2') };
const list = (line) => NAMES.map(line).join('\r\n');

test.each([
  ['a zip', ['a.zip'], async () => ({ 'a.zip': zipSync(CLUTTER) })],
  ['a tar', ['a.tar'], async () => ({ 'a.tar': await tar(CLUTTER) })],
  ['a tar.gz', ['a.tgz'], async () => ({ 'a.tgz': gzipSync(await tar(CLUTTER)) })],
  ['a list', ['val.txt'], async () => ({ 'val.txt': list((name) => `./photos/${name}`) })],
  [
    'a list with labels, a folder down',
    ['lists/val.txt'],
    async () => ({ 'lists/val.txt': list((name) => `"photos\\${name}" 8`) }),
  ],
  [
    'a table',
    ['val.csv'],
    async () => ({ 'val.csv': `,image,label\n${list((name, row) => `${row},photos/${name},8`)}` }),
  ],
  [
    'a table with quoted transcripts',
    ['val.csv'],
    async () => ({ 'val.csv': list((name) => `"a; b";"photos/${name}";"x\ny"`) }),
  ],
  ['a glob', ['**/*.png'], async () => ({})],
  ['several that overlap', [`photos/${NAMES[0]}`, 'photos'], async () => ({})],
])('%s gives what the folder does', async (_, sources, make) => {
  const folder = folderWith({ ...FILES, ...(await make()) });
  expect(await load(sources.map((source) => join(folder, source)))).toEqual(await load(join(folder, 'photos')));
});

test.each([
  ['photos (1)', 'photos (1)/*.png'],
  ['[2024]', '[2024]/**/*.png'],
  ['{a,b}/!new', '{a,b}/!new/*.{png,jpg}'],
  ['all/photos (1)', '*/photos (1)/*.@(png|jpg)'],
  ['photos (1)', 'photos \\(1\\)/*.png'],
])('the files in %s match %s', async (name, glob) => {
  const files = NAMES.map((file) => [`${name}/${file}`, FILES[`photos/${file}`]]);
  const folder = folderWith({ ...Object.fromEntries(files), '2/decoy.png': '' });
  expect((await load(join(folder, glob))).names).toEqual(NAMES);
});

describe('an archive', () => {
  test('cannot write outside the temporary folder', async () => {
    const folder = folderWith({ 'inner/a.tar': await tar({ '../escaped.png': Object.values(FILES)[0] }) });
    expect((await load(join(folder, 'inner/a.tar'))).names).toEqual(['escaped.png']);
    expect(readdirSync(folder, { recursive: true })).toEqual(['inner', 'inner/a.tar']);
  });

  test('is known by its contents, and a table whose first column is PK is not mistaken for one', async () => {
    const folder = folderWith({ ...FILES, download: zipSync(FILES), 'a.csv': `PK,image\n1,photos/${NAMES[0]}` });
    expect((await load(join(folder, 'download'))).names).toEqual(NAMES);
    expect((await load(join(folder, 'a.csv'))).names).toEqual([NAMES[0]]);
  });

  test('of arrays keeps their names', async () => {
    const folder = folderWith({ 'a.zip': zipSync({ 'stack.npy': npy(Array(128).fill(1), [2, 1, 8, 8]) }) });
    expect((await load(join(folder, 'a.zip'))).names).toEqual(['stack.npy[0]', 'stack.npy[1]']);
  });

  test.each([
    ['a.zip', async () => zipSync(FILES).subarray(0, 900)],
    ['a.tar.gz', async () => gzipSync(await tar(FILES)).subarray(0, 900)],
  ])('that is cut short is refused by name: %s', async (name, make) =>
    expect(load(join(folderWith({ [name]: await make() }), name))).rejects.toThrow(
      /Cannot read the archive .*a\..*Unpack it/,
    ),
  );

  test('with a member that is longer than it claims is refused', async () => {
    const bytes = Buffer.from(
      zipSync({
        'a.png': [new Uint8Array(99), { level: 9 }],
        'b.png': new Uint8Array(99),
        'c.png': new Uint8Array(99),
      }),
    );
    bytes.writeUInt32LE(9, bytes.indexOf('PK\x01\x02') + 24);
    await expect(load(join(folderWith({ 'a.zip': bytes }), 'a.zip'))).rejects.toThrow(/too many bytes/);
  });
});

test('images that cannot be decoded are counted, and AVIF is read', async () => {
  const heic = Buffer.from('\0\0\0\x18ftypheic\0\0\0\0mif1heic');
  const avif = await sharp(Object.values(FILES)[0]).avif().toBuffer();
  const { names, feeds, warnings } = await load(folderWith({ 'a.HEIC': heic, b: heic, 'c.avif': avif }));
  expect([names, feeds.length, warnings]).toEqual([
    ['c.avif'],
    1,
    [expect.stringMatching(/^2 of the images.*\(HEIC\).*Convert them/)],
  ]);
  await expect(load(folderWith({ 'a.heic': heic }))).rejects.toThrow(/cannot be decoded/);
});

describe('text', () => {
  async function tokens(inputs, length, files = { 'tokenizer.json': TOKENIZER }) {
    const net = new Net();
    net.graph.inputs.length = 0;
    for (const name of inputs) net.input(name, ['n', length], 'int64');
    const folder = folderWith({ ...files, 'texts.txt': 'Red bags\n\nbag\n' });
    const { feeds } = await load(join(folder, 'texts.txt'), {
      graph: net.graph,
      modelPath: join(folder, 'onnx', 'model.onnx'),
    });
    return feeds.map((feed) => Object.values(feed).map(({ data }) => data.join('')));
  }

  test('fills just the inputs that the model has', async () => {
    expect(await tokens(['input_ids'], 't')).toEqual([['13452'], ['142']]);
    expect((await tokens(['attention_mask', 'ids', 'token_type_ids', 'position_ids'], 't'))[1]).toEqual([
      '111',
      '142',
      '000',
      '012',
    ]);
  });

  test('is cut or padded to a fixed length', async () =>
    expect(await tokens(['input_ids', 'attention_mask'], 4)).toEqual([
      ['1342', '1111'],
      ['1426', '1110'],
    ]));

  const configured = (config, model = {}, padding = {}) => ({
    'tokenizer.json': JSON.stringify({ ...JSON.parse(TOKENIZER), padding: { pad_id: 6, ...padding } }),
    'tokenizer_config.json': JSON.stringify(config),
    'config.json': JSON.stringify(model),
  });
  const FIXED = { strategy: { Fixed: 6 } };
  test.each([
    [
      'a tokenizer that gives no mask',
      ['input_ids'],
      configured({ model_input_names: ['input_ids'], model_max_length: 8 }),
      8,
    ],
    ['a tokenizer that pads to a fixed length', ['input_ids'], configured({}, {}, FIXED), 6],
    [
      'SigLIP 2, which states no length',
      ['input_ids'],
      configured({ model_max_length: 1e30 }, { model_type: 'siglip' }),
      64,
    ],
    [
      'SigLIP with a mask',
      ['input_ids', 'attention_mask'],
      configured({}, { model_type: 'siglip', text_config: { max_position_embeddings: 16 } }),
      16,
    ],
    ['no model with a mask otherwise', ['input_ids', 'attention_mask'], configured({}, {}, FIXED), 3],
    ['no model that only states a limit', ['input_ids'], configured({ model_max_length: 8 }), 3],
  ])('is padded to its full length for %s', async (_, inputs, files, length) =>
    expect((await tokens(inputs, 't', files))[1][0]).toBe('142'.padEnd(length, '6')),
  );

  test('is refused with no tokenizer, a bad one, or an input that it cannot fill', async () => {
    await expect(tokens(['input_ids'], 't', {})).rejects.toThrow(/--tokenizer/);
    await expect(tokens(['input_ids'], 't', { 'tokenizer.json': '{}' })).rejects.toThrow(
      /tokenizer.json is not a tokenizer/,
    );
    await expect(tokens(['input_ids', 'speaker'], 't')).rejects.toThrow(/--input speaker=VALUE/);
  });
});

describe('preprocessing is read from', () => {
  const HALF = [0.5, 0.5, 0.5];
  async function loadWithConfig(name, config, { options = {}, metadata = {}, shape = [1, 3, 'h', 'w'] } = {}) {
    const { graph } = new Net({ shape });
    for (const [key, text] of Object.entries(metadata)) graph.metadata.set(key, text);
    const folder = folderWith({ [name]: typeof config === 'string' ? config : JSON.stringify(config) });
    return load(join(BAGS, NAMES[0]), { graph, options, modelPath: join(folder, 'onnx', 'model.onnx') });
  }

  test.each([
    [
      { image_processor_type: 'ViTImageProcessor', size: { height: 32, width: 48 }, resample: 2 },
      { size: [32, 48], resize: 'stretch', mean: HALF, filter: 'bilinear' },
    ],
    [
      { feature_extractor_type: 'ViTFeatureExtractor', size: 32, image_mean: HALF, image_std: HALF },
      { size: [32, 32], resize: 'stretch' },
    ],
    [
      { feature_extractor_type: 'CLIPFeatureExtractor', size: 32, crop_size: 32, resample: 3 },
      { resize: 'crop', cropFraction: 1, filter: 'bicubic' },
    ],
    [
      { size: { shortest_edge: 64 }, do_center_crop: true, crop_size: { height: 56, width: 56 } },
      { size: [56, 56], resize: 'crop', cropFraction: 0.875 },
    ],
    [
      { feature_extractor_type: 'DeiTFeatureExtractor', size: 64, crop_size: 56 },
      { size: [56, 56], resize: 'squash', cropFraction: 0.875 },
    ],
    [
      { feature_extractor_type: 'ConvNextFeatureExtractor', size: 224, crop_pct: 0.9 },
      { size: [224, 224], resize: 'crop', cropFraction: 0.9 },
    ],
    [{ feature_extractor_type: 'ConvNextFeatureExtractor', size: 384, crop_pct: 0.9 }, { resize: 'stretch' }],
    [
      { image_processor_type: 'MobileViTImageProcessor', size: { shortest_edge: 36 }, crop_size: 32 },
      { mean: [0, 0, 0], std: [1, 1, 1], bgr: true },
    ],
    [
      { size: 32, do_rescale: false, image_mean: [127.5], image_std: [51] },
      { mean: HALF, std: [0.2, 0.2, 0.2] },
    ],
    [
      { size: 32, do_normalize: false, rescale_factor: 2 / 255, rescale_offset: true },
      { mean: HALF, std: HALF },
    ],
  ])("transformers' %j", async (config, wanted) =>
    expect((await loadWithConfig('preprocessor_config.json', config)).preprocessing).toMatchObject(wanted),
  );

  test("timm's config", async () => {
    const pretrained_cfg = {
      input_size: [3, 32, 32],
      crop_pct: 0.95,
      crop_mode: 'squash',
      interpolation: 'bicubic',
      mean: HALF,
      std: HALF,
    };
    expect((await loadWithConfig('config.json', { pretrained_cfg })).preprocessing).toMatchObject({
      size: [32, 32],
      resize: 'squash',
      cropFraction: 0.95,
      filter: 'bicubic',
      std: HALF,
    });
  });

  test.each([
    [
      'PreProcess:\n  transform_ops:\n  - ResizeImage: {resize_short: 64}\n  - CropImage: {size: 56}\n  - NormalizeImage: {scale: 1./255., mean: [0.5], std: [0.5]}\n  - ToCHWImage: null',
      { size: [56, 56], cropFraction: 0.875, mean: HALF, bgr: false },
    ],
    [
      'PreProcess:\n  transform_ops:\n  - DecodeImage: {img_mode: BGR}\n  - RecResizeImg: {image_shape: [3, 48, 320]}',
      { size: [48, 320], resize: 'line', std: HALF, bgr: true },
    ],
    [
      'Preprocess:\n- {type: Resize, target_size: [32, 64], interp: 2}\n- {type: NormalizeImage, is_scale: false, mean: [51], std: [51]}',
      { size: [32, 64], resize: 'stretch', filter: 'bicubic', mean: [0.2, 0.2, 0.2] },
    ],
  ])("Paddle's %j", async (config, wanted) =>
    expect((await loadWithConfig('inference.yml', config)).preprocessing).toMatchObject(wanted),
  );

  test.each([
    ['detect', 'letterbox'],
    ['classify', 'crop'],
  ])("Ultralytics' metadata, to %s", async (task, resize) => {
    const { preprocessing } = await loadWithConfig('other', '', {
      metadata: { author: 'Ultralytics', task, imgsz: '[32, 64]' },
    });
    expect(preprocessing).toMatchObject({ size: [32, 64], resize, std: [1, 1, 1] });
  });

  test("flags first, field by field, and the model's own size before a file's", async () => {
    const config = { size: 32, image_mean: HALF, image_std: HALF };
    const { preprocessing, preprocessingFrom } = await loadWithConfig('preprocessor_config.json', config, {
      options: { std: [2] },
      shape: [1, 3, 16, 16],
    });
    expect(preprocessing).toMatchObject({ size: [16, 16], mean: HALF, std: [2, 2, 2] });
    expect(preprocessingFrom).toMatchObject({
      size: "the model's input",
      std: 'flags',
      mean: expect.stringMatching(/preprocessor_config.json$/),
    });
  });

  test.each(['{"size": [', '{"size": 32, "image_std": 0}'])('no file that is damaged: %s', async (text) => {
    const { preprocessingFrom, warnings } = await loadWithConfig('preprocessor_config.json', text, {
      shape: [1, 3, 8, 8],
    });
    expect([preprocessingFrom.std, warnings]).toEqual([
      'the default, --preset imagenet',
      [expect.stringMatching(/^Ignored .*preprocessor_config.json/)],
    ]);
  });
});

test.each([
  // What Pillow gives for these six pixels.
  [{ resize: 'stretch', filter: 'bicubic' }, 10, [0, 89, 255, 255, 222, 69, 38, 90, 164, 208]],
  [{ resize: 'line' }, 8, [0, 255, 255, 40, 90, 200, 128, 128]],
])('a row of pixels under %j', async (options, width, wanted) => {
  const png = await sharp(Buffer.of(0, 255, 255, 40, 90, 200), { raw: { width: 6, height: 1, channels: 1 } })
    .png()
    .toBuffer();
  const { graph } = new Net({ shape: [1, 1, 1, width] });
  const { feeds } = await load(folderWith({ 'a.png': png }), {
    graph,
    options: { ...options, mean: [0], std: [1 / 255] },
  });
  expect([...feeds[0].x.data].map(Math.round)).toEqual(wanted);
});
