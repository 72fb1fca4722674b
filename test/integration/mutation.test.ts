/** Fuzzes the ONNX and NumPy readers with corrupted copies of valid files. */

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { KenosisError } from '../../src/common/errors.js';
import { openArrayItems } from '../../src/data/arrays/arrays.js';
import { readModel } from '../../src/ir/onnx/read.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';
import { float, model, Net, random } from '../support/build.js';
import { fixture, scratch } from '../support/run.js';

/** Returns a copy that is truncated, lacks a few bytes, has a run overwritten, or has a few bytes changed. */
function mutate(source, { int }) {
  const bytes = Buffer.from(source);
  const offset = int(bytes.length);
  switch (int(5)) {
    case 0:
      return bytes.subarray(0, offset);
    case 1:
      return Buffer.concat([bytes.subarray(0, offset), bytes.subarray(offset + 1 + int(8))]);
    case 2:
      return bytes.fill([0xff, 0x7f, 0x39][int(3)], offset, Math.min(bytes.length, offset + 1 + int(8)));
    default:
      for (let flips = 1 + int(3); flips; flips--) bytes[int(bytes.length)] = int(256);
      return bytes;
  }
}

/** Asserts that each mutant is either read or refused with a `KenosisError`, within bounded memory. */
async function expectToSurvive(source, rounds, read) {
  const generator = random(source.length);
  const outcomes = { read: 0, refused: 0 };
  for (let round = 0; round < rounds; round++) {
    const before = process.memoryUsage().arrayBuffers;
    try {
      await read(mutate(source, generator));
      outcomes.read++;
    } catch (error) {
      if (!(error instanceof KenosisError)) throw error;
      outcomes.refused++;
    }
    expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(2 ** 24);
  }
  expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(0);
}

const old = model(
  (net, x) => net.op('Softmax', net.op('Clip', net.conv(x, { from: 2, to: 2, k: 1 }), { min: float(0) })),
  { opset: 9, shape: [1, 2, 3, 3] },
);

test.each([
  ['a recent model', readFileSync(fixture('formats', 'recent.onnx'))],
  ['an old model', old],
])('the ONNX reader survives mutations of %s', (_, source) =>
  expectToSurvive(source, 2000, (bytes) => encodeGraph(readModel(bytes).createModernizedGraph())),
);

test.each(['stacked.npy', 'fortran.npy', 'keyed.npz', 'compressed.npz'])(
  'the array reader survives mutations of %s',
  (name) => {
    const path = join(scratch(), name);
    const { x } = new Net({ shape: ['n', 'h', 3] });
    return expectToSurvive(readFileSync(fixture('formats', name)), 600, async (bytes) => {
      writeFileSync(path, bytes);
      for (const item of await openArrayItems([path], [x])) await item.load();
    });
  },
);
