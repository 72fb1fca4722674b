import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { buildLongTexts } from '../../src/data/text/long-texts.js';
import { quantize } from '../../src/index.js';
import { Net } from '../support/build.js';
import { fixture, run, scratch, sqnr } from '../support/run.js';
import { TOKENIZER } from '../support/tokenizer.js';

describe('the lengths to add', () => {
  const words = (text) => text.split(' ').filter(Boolean).length;
  const LINES = ['a b c', 'd e', 'f g h i j k'];

  test('are the full one and its halvings, down to what the lines cover', () => {
    const texts = buildLongTexts(LINES, 64, words);
    expect(texts.map(({ length }) => length)).toEqual([64, 64, 32, 32, 16, 16]);
    expect(texts.filter(({ text, length }) => words(text) < length)).toEqual([]);
  });

  test('are none where a line is nearly as long as the model takes', () =>
    expect(buildLongTexts(LINES, 8, words)).toEqual([]));
});

describe('a text model', () => {
  /** The vector of a position grows with it, so late positions leave the range of short texts. */
  function embedder(positions) {
    const net = new Net();
    net.graph.inputs.length = 0;
    const [ids, places] = ['input_ids', 'position_ids'].map((name) => net.input(name, [1, 't'], 'int64'));
    const tokens = net.op('Gather', [net.noise([7, 32]), ids]);
    const placed = net.op('Gather', [net.noise([positions, 32], (row) => row / 16), places]);
    return net.finish(net.op('MatMul', [net.op('Add', [tokens, placed]), net.noise([32, 32])]));
  }

  function shortTexts() {
    const folder = scratch();
    const [calib, tokenizer] = [join(folder, 'texts.txt'), join(folder, 'tokenizer.json')];
    writeFileSync(calib, 'red bags\nbag <b>red</b>\nred red\nbags\n');
    writeFileSync(tokenizer, TOKENIZER);
    return { calib, tokenizer };
  }

  function textOf(length) {
    const row = (make) => ({
      type: 'int64',
      dims: [1, length],
      data: BigInt64Array.from({ length }, (_, i) => BigInt(make(i))),
    });
    return { input_ids: row((i) => 3 + (i % 3)), position_ids: row((i) => i) };
  }

  test.each([
    ['as many positions as the tokenizer allows', 512],
    ['fewer positions', 128],
  ])('with %s is right on long texts after calibration on short ones', async (_, positions) => {
    const source = embedder(positions);
    const result = await quantize(source, { ...shortTexts(), precision: 'int8' });
    const long = [textOf(positions - 10)];
    expect([result.calibration.samples, result.kernels.integerMatMuls]).toEqual([4, 1]);
    expect(sqnr(await run(source, long), await run(result.model, long))).toBeGreaterThan(25);
  });

  test.each([fixture('calib'), 'nowhere'])('is asked for text, and not given %s', (calib) =>
    expect(quantize(embedder(8), { calib })).rejects.toThrow(/Pass a text file with one text a line/),
  );

  test("has its samples' words in the report, as text", async () => {
    const report = join(scratch(), 'report.html');
    await quantize(embedder(16), { ...shortTexts(), report });
    expect(readFileSync(report, 'utf8')).toMatch(/<p>bag &(lt|#60);b&(gt|#62);red/);
  });
});
