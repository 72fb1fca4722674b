/** Tests labelled accuracy and the user's own metric, as a gate of `validate` and as a target of `quantize`. */

import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { globSync } from 'tinyglobby';
import { describe, expect, test } from 'vitest';
import { quantize, validate } from '../../src/index.js';
import { Tensor } from '../../src/ir/graph/tensor.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';
import { formatQuantizeSummary } from '../../src/report/quantize-summary.js';
import { model } from '../support/build.js';
import { cellDetector, writeCellDataset } from '../support/detections.js';
import { decoder, folderOf, texts, VOCABULARY } from '../support/generators.js';
import { cli, FASHION, fixture, graphOf, run, samples, scratch } from '../support/run.js';

const failure = (promise) =>
  promise.then(
    () => 'no error',
    ({ code, message }) => `${code}: ${message}`,
  );
const calib = fixture('calib');
const data = fixture('eval');

/** Returns a copy of a model whose first Conv has lost most of its weights. */
function damage(source) {
  const graph = graphOf(source);
  const conv = graph.nodes().find(({ type }) => type === 'Conv');
  const { constant } = conv.inputs[1];
  const values = constant.numbers().map((value, index) => (index < constant.size / 2 ? value : 0));
  conv.setInput(1, graph.constant(Tensor.from('float32', values, constant.dims)));
  return encodeGraph(graph);
}

describe('top-1', () => {
  test('validate exits with 1 only if the drop exceeds the limit, and leads with the accuracy', () => {
    const damaged = join(scratch(), 'damaged.onnx');
    writeFileSync(damaged, damage(FASHION));
    const [strict, loose] = ['1', '95'].map((limit) =>
      cli(['validate', FASHION, damaged, '--data', data, '--max-accuracy-drop', limit]),
    );
    expect([strict.status, loose.status]).toEqual([1, 0]);
    expect(strict.stdout).toMatch(
      /^Accuracy +[\d.]+% → [\d.]+% top-1, -[\d.]+ points \(\d+ labelled samples, 95% CI -[\d.]+ to -[\d.]+\)/,
    );
    expect(strict.stdout).toMatch(/FAILED: accuracy [\d.]+ is below the minimum of [\d.]+/);
  });

  test('quantize reports the figure that validate then measures, and says that the labels are few', async () => {
    const result = await quantize(FASHION, { calib, eval: data, maxAccuracyDrop: 0.5 });
    expect(result.accuracy.drop).toBeLessThanOrEqual(0.5);
    expect((await validate(FASHION, result.model, { data })).accuracy).toEqual(result.accuracy);
    expect(formatQuantizeSummary(result)).toMatch(
      /^Accuracy .* top-1.*\n +target met.*too few to resolve a drop of 0.5/,
    );
  });

  test('a limit that could not fail is an error', async () => {
    const damaged = damage(FASHION);
    const unlabelled = join(data, '0-t-shirt');
    expect(await failure(validate(FASHION, damaged, { data: unlabelled, maxAccuracyDrop: 1 }))).toMatch(
      /needs labelled samples/,
    );
    const steps = new Set();
    const onProgress = ({ step }) => steps.add(step);
    expect(await failure(quantize(FASHION, { calib, eval: unlabelled, maxAccuracyDrop: 1, onProgress }))).toMatch(
      /needs labelled samples/,
    );
    expect([...steps]).toEqual([1]);
    expect(await failure(validate(FASHION, FASHION, { data, maxAccuracyDrop: 1 }))).toMatch(/the same model/);
    expect(await failure(validate(FASHION, damaged, { data, mean: [9], maxAccuracyDrop: 1 }))).toMatch(
      /invalid-data: FP32 itself gets only/,
    );
  });
});

describe('mAP', () => {
  const options = { preset: 'yolo', task: 'detections' };
  const source = cellDetector();
  /** The damaged detector misses the green squares. */
  const damaged = damage(source);
  async function setUp() {
    const folder = scratch();
    const coco = await writeCellDataset(folder);
    writeFileSync(join(folder, 'coco.json'), JSON.stringify(coco));
    return { folder, coco, images: join(folder, 'images/val'), yaml: join(folder, 'data.yaml') };
  }
  const expected = { metric: 'mAP50-95', fp32: 100, int8: 50, drop: 50, samples: 16, map50: { fp32: 100, int8: 50 } };

  test('COCO, a YOLO folder and a data.yaml give the same figures, through the letterbox', async () => {
    const { folder, images, yaml } = await setUp();
    for (const labelled of [
      { data: images, labels: join(folder, 'coco.json') },
      { data: images, labels: join(folder, 'labels') },
      { data: yaml },
    ])
      expect(await validate(source, damaged, { ...options, ...labelled, maxAccuracyDrop: 10 })).toMatchObject({
        accuracy: expected,
        passed: false,
      });
  });

  test("categories are matched by name where their order differs from the model's", async () => {
    const { folder, coco, images } = await setUp();
    const swap = (id) => 10 - id;
    const swapped = {
      ...coco,
      categories: coco.categories.map(({ id, name }) => ({ id: swap(id), name })),
      annotations: coco.annotations.map((box) => ({ ...box, category_id: swap(box.category_id) })),
    };
    writeFileSync(join(folder, 'coco.json'), JSON.stringify(swapped));
    writeFileSync(join(folder, 'classes.txt'), 'red\ngreen\n');
    const labelled = { ...options, data: images, labels: join(folder, 'coco.json') };
    expect(
      (await validate(source, damaged, { ...labelled, classes: join(folder, 'classes.txt') })).accuracy,
    ).toMatchObject(expected);
    expect((await validate(source, damaged, labelled)).warnings.join()).toMatch(/FP32 itself has an mAP50 of only/);
  });

  test('a data set as Roboflow and Windows save it, with polygons and repeated lines, is the same', async () => {
    const { folder, yaml } = await setUp();
    writeFileSync(yaml, '\ufeffpath: C:\\gone\r\nval: ../images/val\r\nnames:\r\n  0: red\r\n  1: green\r\n');
    writeFileSync(join(folder, 'labels/val/0.txt'), '0 0 0 0.25 0 0.25 0.5 0 0.5\r\n\r\n');
    const line = readFileSync(join(folder, 'labels/val/1.txt'), 'utf8');
    writeFileSync(join(folder, 'labels/val/1.txt'), line + line);
    expect((await validate(source, damaged, { ...options, data: yaml })).accuracy).toMatchObject(expected);
  });

  test('an image without a label file has no objects, so a detection in it is false', async () => {
    const { folder, yaml } = await setUp();
    rmSync(join(folder, 'labels/val/0.txt'));
    const { accuracy } = await validate(source, damaged, { ...options, data: yaml });
    expect([accuracy.samples, accuracy.fp32 < 100]).toEqual([16, true]);
  });

  test('a data.yaml alone calibrates and gives the labels of a target', async () => {
    const { yaml } = await setUp();
    const { accuracy, fidelity } = await quantize(source, { ...options, calib: yaml, maxAccuracyDrop: 1 });
    expect([accuracy.fp32, accuracy.int8, fidelity.on]).toEqual([100, 100, 'eval']);
  });

  test('bad labels and heads that cannot be decoded each get one message', async () => {
    const { folder, images, yaml } = await setUp();
    const check = (more) => failure(validate(source, damaged, { ...options, data: yaml, maxAccuracyDrop: 1, ...more }));
    expect(await check({ task: 'none' })).toMatch(/unsupported-model: .*cannot decode.*`metric`/);
    expect((await validate(source, damaged, { ...options, data: yaml, task: 'none' })).warnings.join()).toMatch(
      /There is no mAP/,
    );
    writeFileSync(join(folder, 'coco.json'), '{"images": []}');
    expect(await check({ data: images, labels: join(folder, 'coco.json') })).toMatch(
      /coco.json: "annotations" is missing/,
    );
    writeFileSync(join(folder, 'labels/val/3.txt'), '\n0 64 32 20 20');
    expect(await check()).toMatch(/3.txt: line 2 is not a YOLO label/);
    renameSync(join(folder, 'labels'), join(folder, 'other'));
    expect(await check()).toMatch(/has labels for none of the samples/);
    renameSync(join(folder, 'images'), join(folder, 'gone'));
    expect(await check()).toMatch(/its "val" images are not at/);
  });
});

describe("the user's own data and metric", () => {
  const source = model((net, x) => net.conv(net.block(net.block(x, { to: 64 }), { from: 64, to: 64 }), { from: 64 }), {
    shape: [1, 16, 12, 12],
  });
  const feeds = samples(source, 33);
  const feed = feeds.pop();
  function* generate() {
    yield* feeds;
  }
  /** Returns a metric that is minus the largest difference from the first model that it scores. */
  function createMetric() {
    let reference: Float32Array;
    return async (runModel) => {
      const [{ data: values }] = Object.values(await runModel(feed));
      reference ??= values;
      return -Math.max(...values.map((value, index) => Math.abs(value - reference[index])));
    };
  }

  test('a limit below the default drop gives a model that meets it', async () => {
    const plain = await quantize(source, { calib: generate, metric: createMetric() });
    expect(plain.accuracy).toMatchObject({ metric: 'custom', fp32: -0 });
    const limit = 0.8 * plain.accuracy.drop;
    const result = await quantize(source, { calib: generate, metric: createMetric(), maxAccuracyDrop: limit });

    const metric = createMetric();
    const scores = [];
    for (const each of [source, result.model])
      scores.push(await metric(async (inputs) => (await run(each, [inputs]))[0]));
    expect(scores[0] - scores[1]).toBeLessThanOrEqual(limit);
    expect(result.accuracy.int8).toBeCloseTo(scores[1], 6);
    const gate = await validate(source, plain.model, {
      data: generate,
      metric: createMetric(),
      maxAccuracyDrop: limit,
    });
    expect(gate.passed).toBe(false);
  });

  test('a limit out of reach writes nothing', async () =>
    expect(await failure(quantize(source, { calib: generate, metric: createMetric(), maxAccuracyDrop: 1e-9 }))).toMatch(
      /budget-not-met: .*cannot keep its drop in accuracy within 1e-9.* loses [\d.e-]+\./,
    ));

  test.each([
    [{ metric: () => ({ f1: 1 }) }, /returned a value of type object/],
    [{ metric: () => Number.NaN }, /NaN or infinity for FP32/],
    [{ metric: (runModel) => runModel({ y: feed.x }) }, /has no tensor for input "x"/],
    [{ metric: () => Promise.reject(new Error('no such table')) }, /The `metric` function failed: no such table/],
    [{ calib: () => Promise.reject(new Error('offline')) }, /The source of the samples failed: offline/],
    [{ calib: () => ['missing.npy'] }, /Cannot read missing.npy: it does not exist/],
    [{ calib: () => ['text', feed] }, /both strings and tensors/],
  ])('faulty code gets one message: %#', async (options, message) =>
    expect(await failure(quantize(source, { calib: generate, ...options }))).toMatch(message),
  );

  test('a generator may yield the paths of images', async () => {
    const { fidelity } = await validate(FASHION, damage(FASHION), {
      *data() {
        yield* globSync('0-t-shirt/*', { cwd: data, absolute: true }).slice(0, 3);
      },
    });
    expect(fidelity.samples).toBe(3);
  });

  const ids = (seed) => ({
    input_ids: {
      dims: [1, 8],
      data: BigInt64Array.from({ length: 8 }, (_, i) => BigInt((31 * seed + 7 * i * i) % VOCABULARY)),
    },
  });
  test.each([
    ['texts', texts(40)],
    ['token ids', Array.from({ length: 40 }, (_, seed) => ids(seed))],
  ])('a text generator calibrates on %s from code, and its metric needs to pass only token ids', async (_, items) => {
    const home = scratch();
    const result = await quantize(folderOf(join(home, 'model'), { 'model.onnx': decoder() }), {
      async *calib() {
        yield* items;
      },
      metric: async (runModel) => Math.max(...(await runModel(ids(99))).logits.data),
      effort: 'fast',
      output: join(home, 'int8'),
    });
    expect([result.fidelity.answers.kind, result.kernels.integerMatMuls > 0]).toEqual(['tokens', true]);
    expect(Math.abs(result.accuracy.drop / result.accuracy.fp32)).toBeLessThan(0.1);
  });
});
