import { expect, test } from 'vitest';
import { generateTrialFeeds } from '../../src/data/synthetic-inputs.js';
import { model } from '../support/build.js';
import { decoder } from '../support/generators.js';
import { graphOf } from '../support/run.js';

const listLengths = (source, input) => [...generateTrialFeeds(graphOf(source), {})].map((feed) => feed[input].dims[1]);

test("a waveform's length is tried on a float input, and never on tokens", () => {
  expect(
    listLengths(
      model((net, x) => net.op('Relu', x), { shape: [1, 'time'] }),
      'x',
    ),
  ).toContain(16000);
  expect(Math.max(...listLengths(decoder(), 'input_ids'))).toBe(256);
});
