/** Synthetic model outputs in the layouts that real exporters produce, index least one for each task. */

import { tones } from '../support/audio.js';

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const transposed = (table) => table[0].flatMap((_, column) => table.map((row) => row[column]));
/** Random logits with one clear maximum. */
const peaked = ({ normals, int }, width) => [...normals(width).with(int(width), 8)];
const ROWS = 80;

/** Wide boxes, of which the first two are confident. All other scores are around `background`. */
function objects({ uniform, int }, classes, background = 1e-4) {
  return times(ROWS, (row) => {
    const box = [60 + 520 * uniform(), 60 + 520 * uniform(), 60 + 60 * uniform(), 20 + 15 * uniform()];
    const label = int(classes);
    const score = row < 2 ? 0.6 + 0.3 * uniform() : background * uniform();
    const [x, y, w, h] = box;
    const scores = times(classes, (c) => (c === label ? score : background * (0.5 + uniform())));
    return { box, corners: [x - w / 2, y - h / 2, x + w / 2, y + h / 2], label, score, scores };
  });
}

/** Five keypoints inside a box, each as x, y and (with a stride of 3) a visibility score. */
const pose = ({ uniform }, [x, y, w, h], stride = 3) =>
  times(5, () => [x + w * (uniform() - 0.5), y + h * (uniform() - 0.5), 0.7 + 0.3 * uniform()].slice(0, stride)).flat();
/** A table as [dims, values], of shape [1, columns, rows]. */
const byColumn = (table) => [[1, table[0].length, table.length], transposed(table)];
/** A table as [dims, values], of shape [1, rows, columns]. */
const byRow = (table) => [[1, table.length, table[0].length], table.flat()];
/** The two confident rows, and then zeros, as an export with its NMS gives. */
const padded = (table) => byRow(table.map((row, index) => (index < 2 ? row : row.map(() => 0))));
const prototypes = ({ normals }) => [[1, 8, 40, 40], normals(8 * 1600)];

/** A square map with one Gaussian peak index a random position. */
function blob({ uniform }, side, sharpness) {
  const [x, y] = [0.2 + 0.6 * uniform(), 0.2 + 0.6 * uniform()];
  return times(side * side, (index) =>
    Math.exp(-sharpness * (((index % side) / side - x) ** 2 + (Math.floor(index / side) / side - y) ** 2)),
  );
}

const classNames = (count) => times(count, (index) => `c${index}`);
const withConfig = (config) => ({ configs: [{ from: 'a config', ...config }] });

/**
 * Each entry is [title, expected task, make, evidence]. `make` takes a random generator and returns one sample's outputs, as
 * [dims, values] by name. `evidence` is optional, and holds what a config file would state.
 */
export const LAYOUTS = [
  ['logits', 'classes', (rng) => ({ y: [[1, 64], peaked(rng, 64)] })],
  ['two heads', 'classes', (rng) => ({ age: [[1, 8], peaked(rng, 8)], mood: [[1, 5], peaked(rng, 5)] })],
  [
    'logits of several labels',
    'labels',
    (rng) => ({ logits: [[1, 30], peaked(rng, 30).map((v) => v - 2)] }),
    withConfig({ task: 'labels' }),
  ],
  [
    'probabilities of several labels',
    'labels',
    (rng) => ({ y: [[1, 30], times(30, () => (rng.int(8) ? 0.01 : 0.9))] }),
  ],
  ["a reranker's score", 'ranking', (rng) => ({ logits: [[1, 1], [3 * rng.normal()]] })],
  [
    'hidden states',
    'embeddings',
    (rng) => ({ last_hidden_state: [[1, 6, 40], rng.normals(240)], pooler_output: [[1, 40], rng.normals(40)] }),
  ],
  [
    'a raw YOLO',
    'detections',
    (rng) => ({ y: byColumn(objects(rng, 3).map(({ box, scores }) => [...box, ...scores])) }),
  ],
  [
    "RT-DETR's rows",
    'detections',
    (rng) => ({ y: byRow(objects(rng, 60, 0.012).map(({ box, scores }) => [...box.map((v) => v / 640), ...scores])) }),
  ],
  [
    'rows after an NMS',
    'detections',
    (rng) => ({ y: padded(objects(rng, 9).map(({ corners, score, label }) => [...corners, score, label])) }),
  ],
  [
    'boxes with fields that nothing explains',
    'detections',
    (rng) => ({
      y: byColumn(objects(rng, 3).map(({ box, scores }) => [...box, ...scores, 9 * rng.normal(), rng.normal()])),
    }),
  ],
  [
    'poses',
    'keypoints',
    (rng) => ({ y: byColumn(objects(rng, 1).map(({ box, score }) => [...box, score, ...pose(rng, box)])) }),
    withConfig({ task: 'keypoints', keypointShape: [5, 3], classes: classNames(1) }),
  ],
  [
    'poses of two classes after an NMS',
    'keypoints',
    (rng) => ({
      y: padded(
        objects(rng, 2).map(({ box, corners, score, label }) => [...corners, score, label, ...pose(rng, box, 2)]),
      ),
    }),
    withConfig({ task: 'keypoints', keypointShape: [5, 2], classes: classNames(2) }),
  ],
  [
    'poses with no metadata',
    'keypoints',
    (rng) => ({ y: byColumn(objects(rng, 1).map(({ box, score }) => [...box, score, ...pose(rng, box)])) }),
  ],
  ['heat maps', 'keypoints', (rng) => ({ heatmaps: [[1, 4, 16, 16], times(4, () => blob(rng, 16, 90)).flat()] })],
  [
    'SimCC',
    'keypoints',
    (rng) => ({ a: byRow(times(4, () => peaked(rng, 48))), b: byRow(times(4, () => peaked(rng, 64))) }),
  ],
  ['landmarks', 'keypoints', (rng) => ({ landmarks: [[1, 10], pose(rng, [0.5, 0.5, 0.6, 0.6], 2)] })],
  [
    'masks from prototypes',
    'instances',
    (rng) => ({
      output0: byColumn(objects(rng, 3).map(({ box, scores }) => [...box, ...scores, ...rng.normals(8)])),
      output1: prototypes(rng),
    }),
  ],
  [
    'masks from prototypes after an NMS',
    'instances',
    (rng) => ({
      output0: padded(
        objects(rng, 4).map(({ corners, score, label }) => [...corners, score, label, ...rng.normals(8)]),
      ),
      output1: prototypes(rng),
    }),
    withConfig({ task: 'instances', imageSize: [640, 640], classes: classNames(4) }),
  ],
  [
    'rotated boxes',
    'oriented',
    (rng) => ({ y: byColumn(objects(rng, 3).map(({ box, scores }) => [...box, ...scores, 3 * rng.uniform() - 0.7])) }),
    withConfig({ task: 'oriented', classes: classNames(3) }),
  ],
  [
    'rotated boxes after an NMS',
    'oriented',
    (rng) => ({ y: padded(objects(rng, 3).map(({ box, score, label }) => [...box, score, label, 3 * rng.uniform()])) }),
    withConfig({ task: 'oriented' }),
  ],
  ['a heat map of centres', 'scores', (rng) => ({ y: [[1, 4, 16, 16], times(4, () => blob(rng, 16, 200)).flat()] })],
  ['a mask', 'masks', (rng) => ({ y: [[1, 1, 16, 16], blob(rng, 16, 20).map((v) => 12 * v - 6)] })],
  ['a depth map', 'maps', (rng) => ({ y: [[1, 64, 64], blob(rng, 64, 8).map((v) => 2 + 5 * v)] })],
  [
    'a flow field',
    'maps',
    (rng) => ({ y: [[1, 2, 16, 16], [...blob(rng, 16, 8), ...blob(rng, 16, 8)].map((v) => 9 * v - 3)] }),
  ],
  ['an image', 'images', (rng) => ({ y: [[1, 3, 16, 16], times(3, () => blob(rng, 16, 8)).flat()] })],
  [
    'a line of text',
    'text',
    (rng) => ({ y: byRow(times(12, (step) => (step % 2 ? [...rng.normals(10).with(0, 9)] : peaked(rng, 10)))) }),
  ],
  [
    'a transcript',
    'words',
    (rng) => ({ y: byRow(times(40, (step) => (step % 2 ? [...rng.normals(10).with(0, 9)] : peaked(rng, 10)))) }),
    withConfig({ task: 'words', blankTokenId: 0 }),
  ],
  ['a waveform', 'speech', (rng) => ({ y: [[1, 4096], tones(4096, rng.int(1e6))] })],
  [
    'next tokens',
    'tokens',
    (rng) => ({ logits: byRow(times(6, () => peaked(rng, 50))) }),
    withConfig({ task: 'tokens' }),
  ],
  [
    'tags',
    'tags',
    (rng) => ({ logits: byRow(times(12, (index) => (index % 4 ? [...rng.normals(9).with(0, 9)] : peaked(rng, 9)))) }),
    withConfig({ task: 'tags' }),
  ],
  [
    'a span',
    'spans',
    (rng) => ({
      end_logits: [[1, 40], rng.normals(40).with(20 + rng.int(9), 8)],
      start_logits: [[1, 40], rng.normals(40).with(10 + rng.int(9), 8)],
    }),
  ],
];
