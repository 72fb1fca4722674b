import { tones } from '../support/sounds.js';

// Outputs as exporters lay them out. `make` gives one sample's, as [dims, values] by name.
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const transposed = (table) => table[0].flatMap((_, column) => table.map((row) => row[column]));
const peaked = ({ normals, int }, width) => [...normals(width).with(int(width), 8)];
const ROWS = 80;

/** Long boxes, of which the first two are confident. */
function objects({ uniform, int }, classes, idle = 1e-4) {
  return times(ROWS, (row) => {
    const box = [60 + 520 * uniform(), 60 + 520 * uniform(), 60 + 60 * uniform(), 20 + 15 * uniform()];
    const label = int(classes);
    const score = row < 2 ? 0.6 + 0.3 * uniform() : idle * uniform();
    const [x, y, w, h] = box;
    const scores = times(classes, (c) => (c === label ? score : idle * (0.5 + uniform())));
    return { box, corners: [x - w / 2, y - h / 2, x + w / 2, y + h / 2], label, score, scores };
  });
}

const pose = ({ uniform }, [x, y, w, h], stride = 3) =>
  times(5, () => [x + w * (uniform() - 0.5), y + h * (uniform() - 0.5), 0.7 + 0.3 * uniform()].slice(0, stride)).flat();
const byColumn = (table) => [[1, table[0].length, table.length], transposed(table)];
const byRow = (table) => [[1, table.length, table[0].length], table.flat()];
/** The two confident rows, and then zeros, as an export with its NMS gives. */
const padded = (table) => byRow(table.map((row, index) => (index < 2 ? row : row.map(() => 0))));
const prototypes = ({ normals }) => [[1, 8, 160, 160].with(2, 40).with(3, 40), normals(8 * 1600)];

function blob({ uniform }, side, sharpness) {
  const [x, y] = [0.2 + 0.6 * uniform(), 0.2 + 0.6 * uniform()];
  return times(side * side, (at) =>
    Math.exp(-sharpness * (((at % side) / side - x) ** 2 + (Math.floor(at / side) / side - y) ** 2)),
  );
}

const names = (count) => times(count, (index) => `c${index}`);
const stating = (config) => ({ stated: [{ from: 'a config', ...config }] });

export const LAYOUTS = [
  ['logits', 'classes', (r) => ({ y: [[1, 64], peaked(r, 64)] })],
  ['two heads', 'classes', (r) => ({ age: [[1, 8], peaked(r, 8)], mood: [[1, 5], peaked(r, 5)] })],
  [
    'logits of several labels',
    'labels',
    (r) => ({ logits: [[1, 30], peaked(r, 30).map((v) => v - 2)] }),
    stating({ task: 'labels' }),
  ],
  ['probabilities of several labels', 'labels', (r) => ({ y: [[1, 30], times(30, () => (r.int(8) ? 0.01 : 0.9))] })],
  ["a reranker's score", 'ranking', (r) => ({ logits: [[1, 1], [3 * r.normal()]] })],
  [
    'hidden states',
    'embeddings',
    (r) => ({ last_hidden_state: [[1, 6, 40], r.normals(240)], pooler_output: [[1, 40], r.normals(40)] }),
  ],
  ['a raw YOLO', 'detections', (r) => ({ y: byColumn(objects(r, 3).map(({ box, scores }) => [...box, ...scores])) })],
  [
    "RT-DETR's rows",
    'detections',
    (r) => ({ y: byRow(objects(r, 60, 0.012).map(({ box, scores }) => [...box.map((v) => v / 640), ...scores])) }),
  ],
  [
    'rows after an NMS',
    'detections',
    (r) => ({ y: padded(objects(r, 9).map(({ corners, score, label }) => [...corners, score, label])) }),
  ],
  [
    'boxes with fields that nothing explains',
    'detections',
    (r) => ({ y: byColumn(objects(r, 3).map(({ box, scores }) => [...box, ...scores, 9 * r.normal(), r.normal()])) }),
  ],
  [
    'poses',
    'keypoints',
    (r) => ({ y: byColumn(objects(r, 1).map(({ box, score }) => [...box, score, ...pose(r, box)])) }),
    stating({ task: 'keypoints', keypoints: [5, 3], classes: names(1) }),
  ],
  [
    'poses of two classes after an NMS',
    'keypoints',
    (r) => ({
      y: padded(objects(r, 2).map(({ box, corners, score, label }) => [...corners, score, label, ...pose(r, box, 2)])),
    }),
    stating({ task: 'keypoints', keypoints: [5, 2], classes: names(2) }),
  ],
  [
    'poses with no metadata',
    'keypoints',
    (r) => ({ y: byColumn(objects(r, 1).map(({ box, score }) => [...box, score, ...pose(r, box)])) }),
  ],
  ['heat maps', 'keypoints', (r) => ({ heatmaps: [[1, 4, 16, 16], times(4, () => blob(r, 16, 90)).flat()] })],
  ['SimCC', 'keypoints', (r) => ({ a: byRow(times(4, () => peaked(r, 48))), b: byRow(times(4, () => peaked(r, 64))) })],
  ['landmarks', 'keypoints', (r) => ({ landmarks: [[1, 10], pose(r, [0.5, 0.5, 0.6, 0.6], 2)] })],
  [
    'masks from prototypes',
    'instances',
    (r) => ({
      output0: byColumn(objects(r, 3).map(({ box, scores }) => [...box, ...scores, ...r.normals(8)])),
      output1: prototypes(r),
    }),
  ],
  [
    'the same after an NMS',
    'instances',
    (r) => ({
      output0: padded(objects(r, 4).map(({ corners, score, label }) => [...corners, score, label, ...r.normals(8)])),
      output1: prototypes(r),
    }),
    stating({ task: 'instances', size: [640, 640], classes: names(4) }),
  ],
  [
    'turned boxes',
    'oriented',
    (r) => ({ y: byColumn(objects(r, 3).map(({ box, scores }) => [...box, ...scores, 3 * r.uniform() - 0.7])) }),
    stating({ task: 'oriented', classes: names(3) }),
  ],
  [
    'the same after an NMS',
    'oriented',
    (r) => ({ y: padded(objects(r, 3).map(({ box, score, label }) => [...box, score, label, 3 * r.uniform()])) }),
    stating({ task: 'oriented' }),
  ],
  ['a heat map of centres', 'scores', (r) => ({ y: [[1, 4, 16, 16], times(4, () => blob(r, 16, 200)).flat()] })],
  ['a mask', 'masks', (r) => ({ y: [[1, 1, 16, 16], blob(r, 16, 20).map((v) => 12 * v - 6)] })],
  ['a depth map', 'maps', (r) => ({ y: [[1, 64, 64], blob(r, 64, 8).map((v) => 2 + 5 * v)] })],
  [
    'a flow field',
    'maps',
    (r) => ({ y: [[1, 2, 16, 16], [...blob(r, 16, 8), ...blob(r, 16, 8)].map((v) => 9 * v - 3)] }),
  ],
  ['a picture', 'images', (r) => ({ y: [[1, 3, 16, 16], times(3, () => blob(r, 16, 8)).flat()] })],
  [
    'a line',
    'text',
    (r) => ({ y: byRow(times(12, (step) => (step % 2 ? [...r.normals(10).with(0, 9)] : peaked(r, 10)))) }),
  ],
  [
    'a transcript',
    'words',
    (r) => ({ y: byRow(times(40, (step) => (step % 2 ? [...r.normals(10).with(0, 9)] : peaked(r, 10)))) }),
    stating({ task: 'words', blank: 0 }),
  ],
  ['a wave', 'speech', (r) => ({ y: [[1, 4096], tones(4096, r.int(1e6))] })],
  ['next tokens', 'tokens', (r) => ({ logits: byRow(times(6, () => peaked(r, 50))) }), stating({ task: 'tokens' })],
  [
    'tags',
    'tags',
    (r) => ({ logits: byRow(times(12, (at) => (at % 4 ? [...r.normals(9).with(0, 9)] : peaked(r, 9)))) }),
    stating({ task: 'tags' }),
  ],
  [
    'a span',
    'spans',
    (r) => ({
      end_logits: [[1, 40], r.normals(40).with(20 + r.int(9), 8)],
      start_logits: [[1, 40], r.normals(40).with(10 + r.int(9), 8)],
    }),
  ],
];
