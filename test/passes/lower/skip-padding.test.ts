/** Tests `skip-padding` and `fuse-encoder-attention`, alone and together. */

import { describe, expect, test } from 'vitest';
import { bench, quantize, validate } from '../../../src/index.js';
import { formatQuantizeSummary } from '../../../src/report/quantize-summary.js';
import { createBatch, createEncoder, PADDED, UNPADDED, WIDTH } from '../../support/encoders.js';
import { nodesOf, run, sqnr } from '../../support/run.js';

/** Leaves the layers in FP32, so that any difference is the rewrite's. */
const EXACT = { calib: UNPADDED, layers: ['*=fp32'], task: 'none', effort: 'fast' };
const countMatches = ({ rewrites }, name) => rewrites.find((rewrite) => rewrite.name === name)?.count ?? 0;

async function expectSameOutputs(source, result) {
  expect(result.warnings.filter((warning) => /rewrite/.test(warning))).toEqual([]);
  for (const feed of PADDED)
    expect(sqnr(await run(source, [feed]), await run(result.model, [feed]))).toBeGreaterThan(90);
}

describe('by default', () => {
  test.each([
    ['first token', 'additive', {}],
    ['first token', 'masked_fill', {}],
    ['masked sum', 'additive', {}],
    ['masked sum', 'additive', { minRuntime: '1.25' }],
  ])(
    'a model that reads the %s, with a mask by %s and %j, skips the padding exactly',
    async (head, masking, options) => {
      const source = createEncoder({ head, masking });
      const result = await quantize(source, { ...EXACT, ...options });
      expect(countMatches(result, 'skip-padding')).toBeGreaterThanOrEqual(8);
      await expectSameOutputs(source, result);
    },
  );

  test.each([
    ['reads the last token', { head: 'last token' }, {}],
    ['sums all positions', { head: 'plain sum' }, {}],
    ['outputs every token', { head: 'every token' }, {}],
    ['masks too weakly', { head: 'first token', masking: 'weak' }, {}],
    ['does not mask its attention', { head: 'masked sum', masking: 'none' }, {}],
    ['is for the web', { head: 'first token' }, { target: 'web' }],
  ])('a model that %s computes the padding', async (_, shape, options) => {
    const source = createEncoder(shape);
    const result = await quantize(source, { ...EXACT, ...options });
    expect(nodesOf(result.model, 'NonZero')).toEqual([]);
    await expectSameOutputs(source, result);
  });

  test('a mask may still be broadcast over the batch', async () => {
    const source = createEncoder({ head: 'first token' });
    const { model } = await quantize(source, EXACT);
    const feed = { ...PADDED[2], attention_mask: createBatch(['11100']).attention_mask };
    expect(sqnr(await run(source, [feed]), await run(model, [feed]))).toBeGreaterThan(90);
  });

  test('the summary suggests both flags for an embedding model', async () => {
    const result = await quantize(createEncoder(), { calib: UNPADDED });
    expect(formatQuantizeSummary(result)).toMatch(/^Faster +--skip-padding .*\n +--min-runtime 1\.25 /m);
    expect(nodesOf(result.model, 'Attention')).toEqual([]);
  });
});

describe('--skip-padding', () => {
  test.each([{}, { precision: 'int8' }, { layers: ['MatMul*=w8a8-dynamic'], minRuntime: '1.25' }])(
    'with %j keeps the real tokens, and writes zeros for the rest',
    async (options) => {
      const source = createEncoder();
      const result = await quantize(source, { calib: UNPADDED, skipPadding: true, ...options });
      expect(countMatches(result, 'skip-padding')).toBeGreaterThanOrEqual(9);
      for (const feed of PADDED) {
        const isReal = (index) => feed.attention_mask.data[Math.floor(index / WIDTH)] === 1n;
        const actual = await run(result.model, [feed]);
        expect(sqnr(await run(source, [feed]), actual, isReal)).toBeGreaterThan(24);
        expect(Object.values(actual[0])[0].data.some((value, index) => value && !isReal(index))).toBe(false);
      }
      const { fidelity } = await validate(source, result.model, { data: PADDED.slice(0, 3), task: 'none' });
      expect(fidelity.outputs[0].sqnr).toBeGreaterThan(24);
    },
  );

  test('warns where it cannot skip anything', async () => {
    const { warnings } = await quantize(createEncoder({ masking: 'weak' }), { ...EXACT, skipPadding: true });
    expect(warnings).toContainEqual(expect.stringMatching(/--skip-padding saves no time/));
  });
});

describe('fuse-encoder-attention', () => {
  test.each(['additive', 'weak', 'none'])('fuses every layer with a mask that is %s', async (masking) => {
    const source = createEncoder({ masking });
    const result = await quantize(source, { ...EXACT, minRuntime: '1.25' });
    expect([nodesOf(result.model, 'Attention').length, nodesOf(result.model, 'Transpose').length]).toEqual([2, 0]);
    expect(result.needs.runtime).toBe('1.25');
    await expectSameOutputs(source, result);
  });

  test.each([
    ['an older runtime', {}, { minRuntime: '1.24' }],
    ['scores that are filled, not added to', { masking: 'masked_fill' }, { minRuntime: '1.25' }],
  ])('leaves %s', async (_, shape, options) => {
    const { model } = await quantize(createEncoder(shape), { ...EXACT, ...options });
    expect(nodesOf(model, 'Attention')).toEqual([]);
  });
});

test('bench --batch times a batch, and refuses a model whose batch size is set', async () => {
  const options = { batch: 4, runs: 2, warmup: 0 };
  const { models } = await bench(createEncoder(), { ...options, shapes: { input_ids: [1, 9] } });
  expect(models[0].shapes).toEqual({ input_ids: [4, 9], attention_mask: [4, 9] });
  await expect(bench(createEncoder(), { ...options, shapes: { input_ids: [2, 9] } })).rejects.toThrow(
    /Leave --batch out/,
  );
});
