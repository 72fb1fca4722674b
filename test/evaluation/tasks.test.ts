import { describe, expect, test } from 'vitest';
import { parseModelConfig } from '../../src/data/configs/hugging-face.js';
import { findWorstSamples } from '../../src/evaluation/fidelity/worst-samples.js';
import { dot } from '../../src/evaluation/tasks/classification/embeddings.js';
import { quantize } from '../../src/index.js';
import { Graph } from '../../src/ir/graph/graph.js';
import { describeAgreement } from '../../src/report/agreement.js';
import { model, random } from '../support/build.js';
import { createMetrics, graphOf, samples } from '../support/run.js';

const floats = (dims, values) => ({ type: 'float32', dims, data: Float32Array.from(values) });
const indices = (dims, values) => ({ type: 'int64', dims, data: BigInt64Array.from(values, BigInt) });
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));

/** Compares two simulated models on 40 samples. `make` returns one sample's outputs, and changes the second model's prediction on every fourth. */
function compareModels(make, { graph = new Graph(13), task = undefined } = {}) {
  const metrics = createMetrics({ graph, task });
  for (let seed = 0; seed < 40; seed++)
    metrics.add(
      { names: [`s${seed}`], feed: { x: floats([1, 1], [0]) } },
      make(random(seed), false),
      make(random(seed), seed % 4 === 0),
    );
  return metrics;
}

/** 50 boxes, of which the first is confident. */
function rows({ uniform }, changed) {
  return times(50, (i) => {
    const [x, y] = [40 + 200 * uniform(), 40 + 200 * uniform()];
    const shift = changed && i === 0 ? 20 : 0;
    return { x: x + shift, y, score: i ? 0.1 * uniform() : 0.9, label: i % 3 };
  });
}
const corners = ({ x, y }) => [x - 15, y - 15, x + 15, y + 15];
const byClass = ({ score, label }) => times(3, (c) => (c === label ? score : 0.01));
const transposed = (table) => table[0].flatMap((_, column) => table.map((row) => row[column]));

const TASK_CASES = [
  ['class scores', 'classes', ({ normals }, changed) => ({ y: floats([1, 10], normals(10).with(changed ? 2 : 1, 9)) })],
  [
    'probabilities of several labels',
    'classes',
    ({ uniform }, changed) => ({ y: floats([1, 12], times(12, () => 0.9 * uniform()).with(changed ? 2 : 1, 0.95)) }),
  ],
  ['a class index', 'classes', ({ int }, changed) => ({ y: indices([1], [int(5) + Number(changed)]) })],
  [
    "Ultralytics' layout",
    'detections',
    (source, changed) => ({
      y: floats(
        [1, 7, 50],
        transposed(rows(source, changed).map((row) => [row.x, row.y, 30.5, 30.5, ...byClass(row)])),
      ),
    }),
  ],
  [
    'rows of corners, a score and a class',
    'detections',
    (source, changed) => ({
      y: floats(
        [1, 50, 6],
        rows(source, changed).flatMap((row) => [...corners(row), row.score, row.label]),
      ),
    }),
  ],
  [
    'labels, boxes and scores apart',
    'detections',
    (source, changed) => {
      const all = rows(source, changed).map((row, i) => ({ ...row, score: i && i < 4 ? 0.25 + row.score : row.score }));
      return {
        labels: indices(
          [1, 50],
          all.map(({ label }) => label),
        ),
        boxes: floats([1, 50, 4], all.flatMap(corners)),
        scores: floats(
          [1, 50],
          all.map(({ score }, i) => (i ? score : 0.7)),
        ),
      };
    },
  ],
  [
    'a heat map',
    'scores',
    ({ uniform }, changed) => ({
      y: floats([1, 5, 8, 8], times(320, () => 0.05 * uniform()).with(changed ? 70 : 7, 0.9)),
    }),
  ],
  [
    'a line of characters',
    'text',
    ({ int }, changed) => {
      const line = times(12, (step) => (step % 2 ? 0 : 1 + int(8) + Number(changed && step === 4)));
      return {
        y: floats(
          [1, 12, 10],
          line.flatMap((label) => times(10, (c) => (c === label ? 0.91 : 0.01))),
        ),
      };
    },
  ],
];

test.each(TASK_CASES)('%s are evaluated as %s', (_, kind, make) =>
  expect(compareModels(make).agreementSummary()).toMatchObject({ kind, agreement: 75 }),
);

test.each([
  ['indices', (on) => indices([1, 8, 8], on.map(Number))],
  [
    'two planes of logits',
    (on) => floats([1, 2, 8, 8], [...on.map((p) => (p ? -2 : 2)), ...on.map((p) => (p ? 2 : -2))]),
  ],
  [
    'one plane of logits',
    (on) =>
      floats(
        [1, 1, 8, 8],
        on.map((p) => (p ? 6 : -6)),
      ),
  ],
])('a mask of %s is evaluated by its intersection over union', (_, make) => {
  const metrics = compareModels((_source, changed) => ({ y: make(times(64, (i) => i < (changed ? 16 : 32))) }));
  expect(metrics.agreementSummary()).toMatchObject({ kind: 'masks', agreement: 87.5, count: 40 });
});

describe('CTC logits with the classes before the steps', () => {
  /** The second model's logits are shifted alike at each step, which changes no class. */
  const plate = (dims, steps) => (source, changed) => {
    const line = times(steps, (step) => (step % 2 ? 11 : source.int(10) + Number(changed && step === 4)));
    const table = line.map((label) => [...source.normals(12).with(label, 12)]);
    const shifted = table.map((row, step) => row.map((logit) => logit + (changed && step === 2 ? 40 : 0)));
    return { y: floats(dims, transposed(shifted)) };
  };

  test.each([
    ['guessed, with more steps than classes', [1, 12, 30], undefined],
    ['named, with as many steps as classes', [1, 12, 12], 'text'],
    ['named, from a Conv of one row', [1, 12, 1, 10], 'text'],
  ])('are decoded when %s', (_, dims, task) => {
    const metrics = compareModels(plate(dims, dims.at(-1)), { task });
    expect(metrics.schema.heads).toMatchObject([{ kind: 'text', layout: { axis: 1 - dims.length, blank: 11 } }]);
    expect(metrics.agreementSummary().agreement).toBe(75);
  });

  test.each([
    ['before', (index) => index >> 5],
    ['after', (index) => index % 32],
  ])('are not guessed in series of growing sizes, with their axis %s the steps', (_, seriesAt) => {
    const forecast = ({ normals }) => ({
      y: floats(
        [1, 32, 32],
        normals(32 * 32).map((value, index) => value * 1.25 ** seriesAt(index)),
      ),
    });
    expect(compareModels(forecast).summary()).toMatchObject({
      answers: { kind: 'none' },
      outputs: [{ worstTenth: 99 }],
    });
  });

  test('are not guessed in forecasts that peak at their last step', () => {
    const trends = ({ normals }) => {
      const slopes = normals(16);
      return {
        y: floats(
          [1, 24, 16],
          normals(24 * 16).map((noise, index) => 20 + noise + slopes[index % 16] * (index >> 4)),
        ),
      };
    };
    expect(compareModels(trends).agreementSummary().kind).not.toBe('text');
  });
});

test('embeddings are evaluated by their cosine and their nearest neighbors', () => {
  const summarize = (sign) =>
    compareModels(({ normals }, changed) => ({
      embedding: floats(
        [1, 50],
        normals(64).map((v) => (changed ? sign * v : v)),
      ),
    })).agreementSummary();
  expect(summarize(2)).toMatchObject({ kind: 'embeddings', agreement: 100, cosine: expect.closeTo(1) });
  expect(summarize(-1).cosine).toBeCloseTo(0.5);
  expect(summarize(-1).agreement).toBeLessThan(76);
});

test.each([
  ['embeddings', ['embedding']],
  ['matches', ['image_embeds', 'text_embeds']],
])('%s that crowd around one direction get no more ties than others', (kind, names) => {
  const agreement = (offset, noise) => {
    const metrics = createMetrics();
    const shared = random(999).normals(64);
    for (let seed = 0; seed < 60; seed++) {
      const outputs = (amount) => {
        const { normals, normal } = random(seed);
        const vector = () => {
          const values = normals(64).map((value) => value + amount * normal());
          // Only the part across the shared direction tells samples apart, as it does after a LayerNormalization.
          const along = dot(values, shared) / dot(shared, shared);
          return floats(
            [1, 64],
            values.map((value, index) => value + (offset - along) * shared[index]),
          );
        };
        return Object.fromEntries(names.map((name) => [name, vector()]));
      };
      metrics.add({ names: [`s${seed}`], feed: {} }, outputs(0), outputs(noise));
    }
    return metrics.agreementSummary().each.find((head) => head.kind === kind).agreement;
  };
  expect(agreement(30, 0.5)).toBeLessThan(70);
  expect(agreement(30, 0.001)).toBe(100);
});

test('a high baseline does not tie every place of a heat map with its peak', () => {
  const make = (_, changed) => ({
    heatmaps: floats([1, 1, 16, 16], times(256, () => 0.5).with(changed ? 250 : 5, 0.51)),
  });
  expect(compareModels(make).agreementSummary()).toMatchObject({ kind: 'keypoints', agreement: 75 });
});

test('label scores that crowd around the threshold are not all tied', () => {
  const make = (_, changed) => ({ y: floats([1, 2], changed ? [0.497, 0.496] : [0.503, 0.496]) });
  expect(compareModels(make, { task: 'labels' }).agreementSummary().agreement).toBe(75);
});

test('images are evaluated by PSNR', () => {
  const metrics = compareModels(({ uniform }, changed) => ({
    y: floats(
      [1, 3, 8, 8],
      times(192, () => uniform() + (changed ? 0.02 : 0)),
    ),
  }));
  expect(metrics.agreementSummary()).toMatchObject({ kind: 'images', agreement: null, psnr: expect.closeTo(40) });
});

test.each([
  ['logits of that width', { num_classes: 10 }, 'Identity', { kind: 'classes', guessed: false }],
  ['the same under pretrained_cfg', {}, 'Identity', { kind: 'classes', guessed: false }],
  ['a vector of another width', { num_classes: 0 }, 'Identity', { guessed: true }],
  ["a tagger's Sigmoid", { num_classes: 10 }, 'Sigmoid', { kind: 'labels' }],
])("timm's num_classes, with %s", (_, top, last, expected) => {
  const config = parseModelConfig({ architecture: 'net', ...top, pretrained_cfg: { num_classes: 10, mean: [0.5] } });
  const graph = new Graph(13);
  graph.addOutput(graph.op(last, [graph.addInput('x', { type: 'float32' })], {}, 'y'));
  const metrics = createMetrics({ graph, configs: [{ ...config, from: 'config.json' }] });
  const outputs = { y: floats([1, 10], times(10, () => 0.1).with(3, 0.9)) };
  metrics.add({ names: ['a'], feed: {} }, outputs, outputs);
  expect(metrics.agreementSummary().each).toMatchObject([expected]);
});

test('--task overrides the guess, if it fits the outputs', () => {
  const [[, , scores]] = TASK_CASES;
  expect(compareModels(scores, { task: 'embeddings' }).agreementSummary().kind).toBe('embeddings');
  expect(() => compareModels(scores, { task: 'detections' }).agreementSummary()).toThrow(
    /--task detections does not fit the outputs "y" \[1, 10\]/,
  );
});

test('rows in another order are no error after a TopK', () => {
  const graph = graphOf(model((net, x) => net.op('TopK', [x, net.ints([3])])));
  const metrics = compareModels(
    (source, changed) => {
      const all = rows(source, false).map((row) => [...corners(row), row.score, row.label]);
      return { TopK: floats([1, 50, 6], (changed ? all.toReversed() : all).flat()) };
    },
    { graph },
  );
  expect(metrics.summary()).toMatchObject({ answers: { agreement: 100 }, outputs: [{ sqnr: 99 }] });
});

test.each([
  [
    'boxes in pixels',
    (source, changed) =>
      floats(
        [1, 50, 7],
        rows(source, false).flatMap((row) => [...corners(row), ...byClass(row).map((score) => (changed ? 0 : score))]),
      ),
  ],
  ['masks of -1e9', (_source, changed) => floats([1, 4], [-1e9, ...[1, 2, 3].map((score) => (changed ? 0 : score))])],
])('%s do not hide the error beside them', (_, make) =>
  expect(compareModels((source, changed) => ({ y: make(source, changed) })).summary().outputs[0].sqnr).toBeCloseTo(
    6,
    0,
  ),
);

test('the summary says when there were too few predictions', () => {
  const words = (agreement, count) => describeAgreement({ kind: 'detections', agreement, count });
  expect([words(96.04, 412), words(100, 6), words(null, 0)]).toEqual([
    '96% of detections matched with FP32 (412 detections)',
    '100% of detections matched with FP32 (6 detections: too few to be reliable)',
    'too few detections to evaluate',
  ]);
});

test('the worst samples are those with changed predictions, and then those with the lowest SQNR', () => {
  const metrics = createMetrics({ task: 'classes' });
  const pairs = {
    loud: [
      [100, 0],
      [90, 0],
    ],
    quiet: [
      [1, 0],
      [0.5, 0],
    ],
    changed: [
      [1, 0.99],
      [0.99, 1],
    ],
  };
  for (const [name, pair] of Object.entries(pairs))
    metrics.add({ names: [name], feed: { x: floats([1, 1], [0]) } }, ...pair.map((y) => ({ y: floats([1, 2], y) })));
  expect(findWorstSamples(metrics).map(({ sample }) => sample)).toEqual(['changed', 'quiet', 'loud']);
});

test('the final evaluation uses more samples while it has too few predictions', async () => {
  const countEvaluated = async (bias) => {
    const head = model((net, x) => net.op('Sigmoid', net.op('Add', [net.conv(x), bias])));
    return (await quantize(head, { calib: samples(head, 70), task: 'scores' })).fidelity.samples;
  };
  expect([await countEvaluated(0), await countEvaluated(-9)]).toEqual([50, 70]);
});

test.each([
  ['scores', 'beside a box for each cell', 400],
  ['labels', 'beside an output with other rows', 7],
])('a column from a Sigmoid is %s %s', (kind, _, boxRows) => {
  const graph = new Graph(13);
  const x = graph.addInput('x', { type: 'float32' });
  graph.addOutput(graph.op('Sigmoid', [x], {}, 'sure'));
  const make = ({ normals }) => ({
    sure: floats(
      [1, 400, 1],
      times(400, (cell) => (cell < 3 ? 0.9 : 0.01)),
    ),
    box: floats(
      [1, boxRows, 4],
      normals(4 * boxRows).map((value) => 3 * value),
    ),
  });
  const { each } = compareModels(make, { graph }).agreementSummary();
  expect(each.find(({ outputs }) => outputs.includes('sure')).kind).toBe(kind);
});

test('small pooled features are not taken for labels, since none reaches the threshold', () => {
  const make = ({ uniform }) => ({
    y: floats(
      [1, 64],
      times(64, () => 0.3 * uniform() ** 4),
    ),
  });
  expect(compareModels(make).agreementSummary().kind).toBe('none');
});
