import { describe, expect, test } from 'vitest';
import { CHOICES } from '../../src/common/api/choices.js';
import { rotateBox, rotatedBoxIou } from '../../src/evaluation/tasks/detection/iou.js';
import { product } from '../../src/ir/graph/tensor.js';
import { runAccuracyChecks } from '../../src/pipeline/results/accuracy-checks.js';
import { describeAgreementLines, describeHeadline } from '../../src/report/agreement.js';
import { describeCheck } from '../../src/report/tables.js';
import { random } from '../support/build.js';
import { tallyFor } from '../support/run.js';
import { LAYOUTS } from './layouts.js';

const SAMPLES = 30;

function outputsOf(make, seed) {
  const entries = Object.entries(make(random(seed)));
  return Object.fromEntries(
    entries.map(([name, [dims, values]]) => [name, { type: 'float32', dims, data: Float32Array.from(values) }]),
  );
}

/** `change` gets the second model's outputs, and those of another sample. */
function tallyOf(make, evidence, change) {
  const tally = tallyFor(evidence);
  for (let seed = 0; seed < SAMPLES; seed++) {
    const got = outputsOf(make, seed);
    change(got, outputsOf(make, seed + 1000), random(seed));
    tally.add({ names: [`s${seed}`], feed: {} }, outputsOf(make, seed), got);
  }
  return tally;
}

function passes(tally) {
  const { agreement, uncounted } = tally.agreementSummary();
  return (agreement ?? 100) > 97 && !uncounted.some(({ broken }) => broken);
}

function indicesOf({ axis, columns }, { dims, data }) {
  const inner = columns && product(dims.slice(dims.length + axis + 1));
  return [...data.keys()].filter((at) => !columns || columns.includes(Math.floor(at / inner) % dims.at(axis)));
}

const DAMAGES = {
  zeroed: () => 0,
  negated: (value) => -value,
};

test('every kind of one graph has a layout here', () =>
  expect(CHOICES.task.filter((task) => !LAYOUTS.some(([, kind]) => kind === task))).toEqual(['matches', 'none']));

describe.each(LAYOUTS)('%s, as %s', (_, kind, make, evidence) => {
  const sound = tallyOf(make, evidence, () => {});
  const { heads: answers, unknownFields: unknown } = sound.schema;
  const fields = [...answers.flatMap((answer) => answer.fields), ...unknown];

  test('is recognized, as plain data that accounts for every value', () => {
    expect(new Set(answers.map((answer) => answer.kind))).toEqual(new Set([kind]));
    expect(structuredClone(sound.schema)).toEqual(sound.schema);
    for (const [name, output] of Object.entries(outputsOf(make, 0))) {
      const covered = fields.filter((field) => field.output === name).flatMap((field) => indicesOf(field, output));
      expect(covered.length).toBe(output.data.length);
    }
  });

  test('passes under noise of one part in ten thousand', () => {
    const tally = tallyOf(make, evidence, (got, _other, { normal }) => {
      for (const output of Object.values(got)) output.data = output.data.map((value) => value * (1 + 1e-4 * normal()));
    });
    expect([passes(tally), tally.agreementSummary().count >= 20]).toEqual([true, true]);
  });

  test('falls when any one field is zeroed, negated, or taken from another sample', () => {
    const unnoticed = fields.flatMap((field) => {
      // Scores are drawn alike for every sample, so another's are no damage.
      const damages = {
        ...DAMAGES,
        ...(/scores$/.test(field.role) && field.columns ? {} : { swapped: (_, other) => other }),
      };
      // A wave sounds the same upside down.
      const harmful = Object.entries(damages).filter(([how]) => how !== 'negated' || kind !== 'speech');
      return harmful.flatMap(([how, damage]) => {
        const tally = tallyOf(make, evidence, (got, other) => {
          const { data } = got[field.output];
          for (const at of indicesOf(field, got[field.output]))
            data[at] = damage(data[at], other[field.output].data[at]);
        });
        return passes(tally) ? `${field.output}: ${field.role} ${how}` : [];
      });
    });
    expect(unnoticed).toEqual([]);
  });
});

test('one column among many that nothing explains is noticed, and named in the first line', () => {
  const [, , make] = LAYOUTS.find(([name]) => name.includes('nothing explains'));
  expect(describeHeadline(tallyOf(make, {}, () => {}).summary())).toMatch(
    /^100 % of \d+ detections kept \(likely .*\)\. That leaves out "y" \(columns 7 to 8\), at 99/,
  );
  const fidelity = tallyOf(make, {}, ({ y }) => y.data.fill(0, -80)).summary();
  expect(describeHeadline(fidelity)).toMatch(/^BROKEN: "y" \(columns 7 to 8\), at -?0\.\d dB\. Apart from that, 100 %/);
  expect(runAccuracyChecks(fidelity, { minAgreement: 95 })).toMatchObject([{ value: 100, passed: false }]);
});

test('a guess says so, and a kind with evidence does not', () => {
  const said = (name) => {
    const [, , make, evidence] = LAYOUTS.find(([own]) => own === name);
    return describeAgreementLines(tallyOf(make, evidence, () => {}).summary(), '--data').join('\n');
  };
  expect(said('logits')).toMatch(/guess.*--task/);
  expect(said('tags')).not.toMatch(/guess/);
});

test('a minimum that is met on few answers says so in its own line', () => {
  const tally = tallyFor();
  for (const seed of [0, 1, 2])
    tally.add({ names: [`s${seed}`], feed: {} }, ...[0, 0].map(() => outputsOf(LAYOUTS[0][2], seed)));
  expect(describeCheck(runAccuracyChecks(tally.summary(), { minAgreement: 95 })[0])).toBe(
    'agreement 100.0 % meets the minimum of 95, but on only 3 answers, which are too few to judge',
  );
});

test('the divergence of next tokens, worked out by hand, leaves out the padding', () => {
  const logits = (...rows) => ({
    logits: { type: 'float32', dims: [1, 2, 2], data: Float32Array.from(rows.flat(), Math.log) },
  });
  const feed = { attention_mask: { type: 'int64', dims: [1, 2], data: BigInt64Array.of(1n, 0n) } };
  const tally = tallyFor({ task: 'tokens' });
  tally.add({ names: ['a'], feed }, logits([0.6, 0.4], [0.9, 0.1]), logits([8, 2], [1, 9]));
  const divergence = 0.6 * Math.log(0.6 / 0.8) + 0.4 * Math.log(0.4 / 0.2);
  expect(tally.agreementSummary()).toMatchObject({
    agreement: 100,
    count: 1,
    divergence: expect.closeTo(divergence, 5),
  });
});

test('a square that is turned by 45 degrees overlaps itself in an octagon', () => {
  const octagon = 2 * (Math.SQRT2 - 1);
  expect(rotatedBoxIou(rotateBox([0, 0, 1, 1], 0), rotateBox([0, 0, 1, 1], Math.PI / 4))).toBeCloseTo(
    octagon / (2 - octagon),
  );
});

test('an output that is always empty gets no PSNR', () => {
  const tally = tallyFor({ task: 'images' });
  const outputs = { y: { type: 'float32', dims: [0, 1, 7, 7], data: new Float32Array() } };
  tally.add({ id: '1', names: ['a'], feed: {} }, outputs, outputs);
  expect(describeHeadline(tally.summary())).toBe('too few images in these samples to judge');
});

describe('a minimum agreement bounds what the agreement ignores', () => {
  const rareScores = ({ uniform }, fires) =>
    Array.from({ length: 144 * 5 }, (_, at) => (fires && at % 97 === 0 ? 0.9 : 0.02 * uniform()));
  const logits = ({ normals, int }) => [[1, 10], normals(10).with(int(10), 8)];
  const checkOf = (tally, minAgreement) => runAccuracyChecks(tally.summary(), { minAgreement })[0];
  const scaled = (gain) => (got) => {
    got.boxes.data = got.boxes.data.map((value) => gain * value);
  };
  const distributionHead = (r) => ({
    scores: [[1, 144, 5], rareScores(r, true)],
    boxes: [[1, 144, 32], r.normals(144 * 32)],
  });

  test('box distributions in their own output fail it, long before they count as broken', () => {
    const tilted = tallyOf(distributionHead, {}, ({ boxes }) => {
      boxes.data = boxes.data.map((value, at) => value + 0.06 * ((at % 8) - 3.5));
    });
    expect(describeHeadline(tilted.summary())).not.toMatch(/BROKEN/);
    expect(checkOf(tilted, 99)).toMatchObject({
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
  ])('a gain of %f under a minimum of %f passes: %s', (gain, minimum, passed) =>
    expect(checkOf(tallyOf(distributionHead, {}, scaled(gain)), minimum).passed).toBe(passed),
  );

  test('a box beside class logits is not excused by keeping its argmax', () => {
    const make = (r) => ({ logits: logits(r), boxes: [[1, 4], r.normals(4)] });
    expect(checkOf(tallyOf(make, {}, scaled(1.2)), 99)).toMatchObject({ value: 100, passed: false });
    expect(checkOf(tallyOf(make, {}, scaled(1.01)), 99).passed).toBe(true);
  });

  test('a head that never fires is not excused by an output that agrees', () => {
    const make = (r) => ({ embedding: logits(r), boxes: [[1, 144, 5], rareScores(r, false)] });
    const tally = tallyOf(make, {}, scaled(2));
    expect(checkOf(tally, 95)).toMatchObject({ value: 100, passed: false });
    expect(describeHeadline(tally.summary())).not.toMatch(/BROKEN/);
  });
});
