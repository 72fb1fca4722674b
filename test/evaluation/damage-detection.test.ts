import { describe, expect, test } from 'vitest';
import { CHOICES } from '../../src/common/api/choices.js';
import { rotateBox, rotatedBoxIou } from '../../src/evaluation/tasks/detection/iou.js';
import { product } from '../../src/ir/graph/tensor.js';
import { runAccuracyChecks } from '../../src/pipeline/results/accuracy-checks.js';
import { describeAgreementHeadline, describeAgreementLines } from '../../src/report/agreement.js';
import { describeCheck } from '../../src/report/tables.js';
import { random } from '../support/build.js';
import { createMetrics } from '../support/run.js';
import { LAYOUTS } from './layouts.js';

const SAMPLES = 30;

function makeOutputs(make, seed) {
  const entries = Object.entries(make(random(seed)));
  return Object.fromEntries(
    entries.map(([name, [dims, values]]) => [name, { type: 'float32', dims, data: Float32Array.from(values) }]),
  );
}

/** Compares two simulated models. `change` damages the second model's outputs in place, and also receives another sample's. */
function compareModels(make, evidence, change) {
  const metrics = createMetrics(evidence);
  for (let seed = 0; seed < SAMPLES; seed++) {
    const candidate = makeOutputs(make, seed);
    change(candidate, makeOutputs(make, seed + 1000), random(seed));
    metrics.add({ names: [`s${seed}`], feed: {} }, makeOutputs(make, seed), candidate);
  }
  return metrics;
}

function passes(metrics) {
  const { agreement, uncounted } = metrics.agreementSummary();
  return (agreement ?? 100) > 97 && !uncounted.some(({ broken }) => broken);
}

function listFieldIndices({ axis, columns }, { dims, data }) {
  const inner = columns && product(dims.slice(dims.length + axis + 1));
  return [...data.keys()].filter((index) => !columns || columns.includes(Math.floor(index / inner) % dims.at(axis)));
}

const DAMAGES = {
  zeroed: () => 0,
  negated: (value) => -value,
};

test('every task of a single-graph model has a test layout', () =>
  expect(CHOICES.task.filter((task) => !LAYOUTS.some(([, kind]) => kind === task))).toEqual(['matches', 'none']));

describe.each(LAYOUTS)('%s, as %s', (_, kind, make, evidence) => {
  const undamaged = compareModels(make, evidence, () => {});
  const { heads, unknownSlices } = undamaged.schema;
  const fields = [...heads.flatMap((head) => head.outputSlices), ...unknownSlices];

  test('is recognized, as plain data that accounts for every value', () => {
    expect(new Set(heads.map((head) => head.kind))).toEqual(new Set([kind]));
    expect(structuredClone(undamaged.schema)).toEqual(undamaged.schema);
    for (const [name, output] of Object.entries(makeOutputs(make, 0))) {
      const covered = fields
        .filter((field) => field.output === name)
        .flatMap((field) => listFieldIndices(field, output));
      expect(covered.length).toBe(output.data.length);
    }
  });

  test('passes under noise of one part in ten thousand', () => {
    const metrics = compareModels(make, evidence, (candidate, _other, { normal }) => {
      for (const output of Object.values(candidate))
        output.data = output.data.map((value) => value * (1 + 1e-4 * normal()));
    });
    expect([passes(metrics), metrics.agreementSummary().count >= 20]).toEqual([true, true]);
  });

  test('fails when any one field is zeroed, negated, or taken from another sample', () => {
    const unnoticed = fields.flatMap((field) => {
      // Scores are drawn alike for every sample, so another's are no damage.
      const damages = {
        ...DAMAGES,
        ...(/scores$/.test(field.role) && field.columns ? {} : { swapped: (_, other) => other }),
      };
      // A negated waveform sounds the same.
      const harmful = Object.entries(damages).filter(([how]) => how !== 'negated' || kind !== 'speech');
      return harmful.flatMap(([how, damage]) => {
        const metrics = compareModels(make, evidence, (candidate, other) => {
          const { data } = candidate[field.output];
          for (const index of listFieldIndices(field, candidate[field.output]))
            data[index] = damage(data[index], other[field.output].data[index]);
        });
        return passes(metrics) ? `${field.output}: ${field.role} ${how}` : [];
      });
    });
    expect(unnoticed).toEqual([]);
  });
});

test('one column among many that nothing explains is noticed, and named in the first line', () => {
  const [, , make] = LAYOUTS.find(([name]) => name.includes('nothing explains'));
  expect(describeAgreementHeadline(compareModels(make, {}, () => {}).summary())).toMatch(
    /^100% of detections matched with FP32 \(\d+ detections, 95% CI .*\)\. That leaves out "y" \(columns 7 to 8\), at 99/,
  );
  const fidelity = compareModels(make, {}, ({ y }) => y.data.fill(0, -80)).summary();
  expect(describeAgreementHeadline(fidelity)).toMatch(
    /^BROKEN: "y" \(columns 7 to 8\), at -?0\.\d dB\. Apart from that, 100%/,
  );
  expect(runAccuracyChecks({ fidelity }, { minAgreement: 95 })).toMatchObject([{ value: 100, passed: false }]);
});

test('a guessed task is labeled as a guess, and one with evidence is not', () => {
  const said = (name) => {
    const [, , make, evidence] = LAYOUTS.find(([title]) => title === name);
    return describeAgreementLines(compareModels(make, evidence, () => {}).summary(), '--data').join('\n');
  };
  expect(said('logits')).toMatch(/guess.*--task/);
  expect(said('tags')).not.toMatch(/guess/);
});

test('a minimum that is met on few predictions says so in its own line', () => {
  const metrics = createMetrics();
  for (const seed of [0, 1, 2])
    metrics.add({ names: [`s${seed}`], feed: {} }, ...[0, 0].map(() => makeOutputs(LAYOUTS[0][2], seed)));
  expect(describeCheck(runAccuracyChecks({ fidelity: metrics.summary() }, { minAgreement: 95 })[0])).toBe(
    'agreement 100.0% meets the minimum of 95, but on only 3 predictions, which are too few to be reliable',
  );
});

test('the divergence of next tokens, worked out by hand, leaves out the padding', () => {
  const logits = (...rows) => ({
    logits: { type: 'float32', dims: [1, 2, 2], data: Float32Array.from(rows.flat(), Math.log) },
  });
  const feed = { attention_mask: { type: 'int64', dims: [1, 2], data: BigInt64Array.of(1n, 0n) } };
  const metrics = createMetrics({ task: 'tokens' });
  metrics.add({ names: ['a'], feed }, logits([0.6, 0.4], [0.9, 0.1]), logits([8, 2], [1, 9]));
  const divergence = 0.6 * Math.log(0.6 / 0.8) + 0.4 * Math.log(0.4 / 0.2);
  expect(metrics.agreementSummary()).toMatchObject({
    agreement: 100,
    count: 1,
    divergence: expect.closeTo(divergence, 5),
  });
});

test('a square that is rotated by 45 degrees overlaps itself in an octagon', () => {
  const octagon = 2 * (Math.SQRT2 - 1);
  expect(rotatedBoxIou(rotateBox([0, 0, 1, 1], 0), rotateBox([0, 0, 1, 1], Math.PI / 4))).toBeCloseTo(
    octagon / (2 - octagon),
  );
});

test('an output that is always empty gets no PSNR', () => {
  const metrics = createMetrics({ task: 'images' });
  const outputs = { y: { type: 'float32', dims: [0, 1, 7, 7], data: new Float32Array() } };
  metrics.add({ id: '1', names: ['a'], feed: {} }, outputs, outputs);
  expect(describeAgreementHeadline(metrics.summary())).toBe('too few images to evaluate');
});

describe('a minimum agreement bounds what the agreement ignores', () => {
  const rareScores = ({ uniform }, fires) =>
    Array.from({ length: 144 * 5 }, (_, index) => (fires && index % 97 === 0 ? 0.9 : 0.02 * uniform()));
  const logits = ({ normals, int }) => [[1, 10], normals(10).with(int(10), 8)];
  const checkAgreement = (metrics, minAgreement) =>
    runAccuracyChecks({ fidelity: metrics.summary() }, { minAgreement })[0];
  const scaled = (factor) => (candidate) => {
    candidate.boxes.data = candidate.boxes.data.map((value) => factor * value);
  };
  const distributionHead = (r) => ({
    scores: [[1, 144, 5], rareScores(r, true)],
    boxes: [[1, 144, 32], r.normals(144 * 32)],
  });

  test('box distributions in their own output fail it, long before they count as broken', () => {
    const tilted = compareModels(distributionHead, {}, ({ boxes }) => {
      boxes.data = boxes.data.map((value, index) => value + 0.06 * ((index % 8) - 3.5));
    });
    expect(describeAgreementHeadline(tilted.summary())).not.toMatch(/BROKEN/);
    expect(checkAgreement(tilted, 99)).toMatchObject({
      value: 100,
      passed: false,
      note: expect.stringMatching(/"boxes".*17\.\d dB SQNR and needs 23\.0 dB/),
    });
  });

  test.each([
    [1.1, 95, true],
    [1.1, 99, false],
    [1.02, 100, true],
    [1.25, 50, true],
    [1.5, 50, false],
  ])('scaling the boxes by %f under a minimum of %f passes: %s', (factor, minimum, passed) =>
    expect(checkAgreement(compareModels(distributionHead, {}, scaled(factor)), minimum).passed).toBe(passed),
  );

  test('a box beside class logits is not excused by keeping its argmax', () => {
    const make = (r) => ({ logits: logits(r), boxes: [[1, 4], r.normals(4)] });
    expect(checkAgreement(compareModels(make, {}, scaled(1.2)), 99)).toMatchObject({ value: 100, passed: false });
    expect(checkAgreement(compareModels(make, {}, scaled(1.01)), 99).passed).toBe(true);
  });

  test('a head that never fires is not excused by an output that agrees', () => {
    const make = (r) => ({ embedding: logits(r), boxes: [[1, 144, 5], rareScores(r, false)] });
    const metrics = compareModels(make, {}, scaled(2));
    expect(checkAgreement(metrics, 95)).toMatchObject({ value: 100, passed: false });
    expect(describeAgreementHeadline(metrics.summary())).not.toMatch(/BROKEN/);
  });
});
