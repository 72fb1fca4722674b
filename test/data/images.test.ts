import { copyFileSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import sharp from 'sharp';
import { describe, expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { withData } from '../../src/data/open.js';
import { Net } from '../support/build.js';
import { collectGarbage, hasSymlinks } from '../support/platform.js';
import { fixture, scratch } from '../support/run.js';

const RAW = { mean: [0], std: [1 / 255], resize: 'stretch' };

function load(source, shape, options = {}, { count = 1000, prepare = (_net) => {} } = {}) {
  const net = new Net({ shape });
  const job = new Job();
  prepare(net);
  return withData(
    source,
    net.graph,
    { options, limit: count, job },
    async ({ all, preparation: { preprocessing }, skipped }) => {
      const samples = [];
      for await (const sample of all.split(count)[0].stream('')) samples.push(sample);
      const names = samples.flatMap((sample) => sample.names.map((name) => basename(name)));
      return {
        samples,
        names,
        pixels: [...(samples[0]?.feed.x.data ?? [])],
        preprocessing,
        skipped: [...skipped],
        warnings: job.warnings,
      };
    },
  );
}

const largestGap = (a, b) => Math.max(Math.abs(a.length - b.length), ...a.map((value, i) => Math.abs(value - b[i])));
const image = (name) => fixture('formats', name);
/** The middle of each quarter, row by row. */
const quarters = (pixels) =>
  [
    [8, 8],
    [8, 25],
    [24, 8],
    [24, 25],
  ].flatMap(([y, x]) => pixels.slice((y * 34 + x) * 3, (y * 34 + x) * 3 + 3));
const COLOURS = [200, 30, 30, 30, 200, 30, 128, 128, 128, 30, 30, 200];
const GREYS = [81, 130, 128, 49];

describe('formats', () => {
  const files = readdirSync(fixture('formats'));
  test.each(files.filter((name) => /^(rgb|alpha|palette|cmyk|rotated)/.test(name)))('%s', async (name) =>
    expect(largestGap(quarters((await load(image(name), [1, 32, 34, 3], RAW)).pixels), COLOURS)).toBeLessThan(
      /jpg|webp/.test(name) ? 8 : 1,
    ),
  );

  test.each(files.filter((name) => name.startsWith('grey')))('%s', async (name) =>
    expect(
      largestGap(
        quarters((await load(image(name), [1, 32, 34, 3], RAW)).pixels),
        GREYS.flatMap((v) => [v, v, v]),
      ),
    ).toBeLessThan(1.01),
  );

  test('colour becomes grey as in Pillow', async () =>
    expect((await load(image('rgb.png'), [1, 1, 32, 34], RAW)).pixels).toEqual(
      (await load(image('grey.png'), [1, 1, 32, 34], RAW)).pixels,
    ));

  test('a large image with an ICC profile keeps its stored values', async () => {
    const path = join(scratch(), 'large.jpg');
    await sharp(image('rgb.png')).resize(1700, 1600, { kernel: 'nearest' }).withIccProfile('p3').toFile(path);
    const stored = await sharp(path, { ignoreIcc: true }).resize(34, 32).raw().toBuffer();
    expect(largestGap(quarters([...stored]), COLOURS)).toBeGreaterThan(10);
    expect(largestGap(quarters((await load(path, [1, 32, 34, 3], RAW)).pixels), quarters([...stored]))).toBeLessThan(3);
  });
});

describe('preprocessing', () => {
  test.each([
    ['noise-crop-14.png', [1, 14, 14, 3], 'crop'],
    ['noise-stretch-60x20.png', [1, 60, 20, 3], 'stretch'],
  ])("matches Pillow's %s within one level", async (name, shape, resize) => {
    const { pixels } = await load(image('noise.png'), shape, { ...RAW, resize });
    expect(largestGap(pixels, [...(await sharp(image(name)).raw().toBuffer())])).toBeLessThan(1.01);
  });

  test('letterbox centres the image on grey', async () => {
    const { pixels } = await load(image('rgb.png'), [1, 3, 64, 34], { ...RAW, resize: 'letterbox' });
    expect([15, 16, 47, 48].map((y) => Math.round(pixels[y * 34]))).toEqual([114, 200, 128, 114]);
  });

  test("mean and std are in the model's channel order", async () => {
    const { pixels } = await load(image('rgb.png'), [1, 3, 32, 34], {
      resize: 'stretch',
      bgr: true,
      mean: [0.1, 0.2, 0.3],
      std: [1, 2, 4],
    });
    expect(
      largestGap(
        [0, 1, 2].map((c) => pixels[c * 32 * 34]),
        [30 / 255 - 0.1, (30 / 255 - 0.2) / 2, (200 / 255 - 0.3) / 4],
      ),
    ).toBeLessThan(1e-6);
  });

  test('a preset gives way to a flag', async () => {
    const { preprocessing } = await load(image('rgb.png'), ['n', 3, 'h', 'w'], {
      preset: 'yolo',
      size: [8, 16],
      std: [2],
    });
    expect(preprocessing).toMatchObject({
      size: [8, 16],
      layout: 'NCHW',
      resize: 'letterbox',
      mean: [0, 0, 0],
      std: [2, 2, 2],
    });
  });

  test('a uint8 input takes raw pixels', async () => {
    const prepare = (net) => Object.assign(net.x.declared, { type: 'uint8' });
    expect(quarters((await load(image('rgb.png'), [1, 32, 34, 3], { resize: 'stretch' }, { prepare })).pixels)).toEqual(
      COLOURS,
    );
  });

  test('a side input needs its value', async () => {
    const attempt = (inputs) =>
      load(image('rgb.png'), [1, 3, 8, 8], { inputs }, { prepare: (net) => net.input('scale', ['n', 2]) });
    expect((await attempt({ scale: [2, 3] })).samples[0].feed.scale).toMatchObject({
      dims: [1, 2],
      data: Float32Array.of(2, 3),
    });
    await expect(attempt({})).rejects.toThrow(/--input scale=VALUE/);
    await expect(attempt({ scale: [1, 2, 3] })).rejects.toThrow(/does not fit "scale"/);
    await expect(attempt({ scales: 1 })).rejects.toThrow(/"scales", but the model has no input/);
  });

  test.each([
    [[1, 3, 'h', 'w'], {}, /Pass --size HxW/],
    [[1, 3, 8, 8], { size: [9, 9] }, /does not fit input "x"/],
    [[1, 16, 8, 8], {}, /\.npy or \.npz/],
    [[1, 1, 8, 8], { mean: [0.1, 0.2, 0.3] }, /--mean has 3 values/],
  ])('input %j with %j is refused', (shape, options, message) =>
    expect(load(image('rgb.png'), shape, options)).rejects.toThrow(message),
  );
});

describe('a 16-bit image', () => {
  /** Stripes of two counts, which 8 bits cannot tell apart. Each channel is 10 counts above the last. */
  async function scan(format, channels, side) {
    const counts = Uint16Array.from(
      { length: side * side * channels },
      (_, i) => 900 + 20 * (Math.floor(i / channels) % 2) + 10 * (i % channels),
    );
    const path = join(scratch(), `scan.${format}`);
    await sharp(counts, { raw: { width: side, height: side, channels } })
      .toColourspace(channels < 3 ? 'grey16' : 'rgb16')
      .toFormat(format, { compression: 'none' })
      .toFile(path);
    return path;
  }
  const COUNTS = { mean: [0], std: [1 / 65535], resize: 'stretch' };

  test.each(['png', 'tiff'].flatMap((format) => [1, 3, 4].map((channels) => [format, channels])))(
    'keeps its depth from %s with %i channels, resized or not',
    async (format, channels) => {
      const wanted = [0, 10, 20].slice(0, channels);
      const readPixel = async (side, pixel) => {
        const { pixels } = await load(await scan(format, channels, side), [1, 8, 8, wanted.length], COUNTS);
        return pixels.slice(pixel * wanted.length, (pixel + 1) * wanted.length);
      };
      for (const [side, level, tolerance] of [
        [8, 920, 0.01],
        [16, 910, 0.01],
        [96, 910, 1],
      ])
        expect(
          largestGap(
            await readPixel(side, 27),
            wanted.map((offset) => level + offset),
          ),
        ).toBeLessThan(tolerance);
    },
  );

  test.each([
    ['int32', [900, 920]],
    ['uint8', [4, 4]],
  ])('fills an input of %s', async (type, wanted) => {
    const prepare = (net) => Object.assign(net.x.declared, { type });
    const { pixels } = await load(await scan('png', 1, 8), [1, 8, 8, 1], { resize: 'stretch' }, { prepare });
    expect(pixels.slice(0, 2)).toEqual(wanted);
  });
});

describe('folders', () => {
  test.runIf(hasSymlinks)('are walked through links and odd names, past strays and damage', async () => {
    const folder = scratch();
    const elsewhere = scratch();
    mkdirSync(join(folder, 'кот и 猫', 'deeper'), { recursive: true });
    for (const name of ['A.JPG', 'no extension', 'кот и 猫/deeper/b c.jpeg'])
      copyFileSync(image('rgb.png'), join(folder, name));
    copyFileSync(image('rgb.bmp'), join(elsewhere, 'linked.png'));
    symlinkSync(elsewhere, join(folder, 'link'));
    symlinkSync(folder, join(folder, 'loop'));
    for (const name of ['.DS_Store', '._A.JPG', 'Thumbs.db', 'labels.txt', 'README'])
      writeFileSync(join(folder, name), 'stray');
    writeFileSync(join(folder, 'cut.png'), readFileSync(image('noise.png')).subarray(0, 3000));
    writeFileSync(join(folder, 'cut.jpg'), (await sharp(image('noise.png')).jpeg().toBuffer()).subarray(0, 900));
    const { names, skipped, warnings } = await load(folder, [1, 3, 8, 8]);
    expect(names).toEqual(['A.JPG', 'linked.png', 'no extension', 'b c.jpeg']);
    expect(skipped.sort()).toEqual([join(folder, 'cut.jpg'), join(folder, 'cut.png')]);
    expect(warnings.sort()).toEqual([expect.stringContaining('cut.jpg'), expect.stringContaining('cut.png')]);
  });

  test('an image past the pixel limit is skipped before it is decoded', async () => {
    const path = join(scratch(), 'bomb.bmp');
    const bytes = readFileSync(image('rgb.bmp'));
    for (const offset of [18, 22]) bytes.writeInt32LE(100_000, offset);
    writeFileSync(path, bytes);
    expect((await load(path, [1, 3, 8, 8])).warnings[0]).toMatch(/100000x100000 pixels, over the limit/);
  });

  test('samples are picked evenly across the classes', async () => {
    const { samples } = await load(fixture('calib'), [1, 1, 8, 8], {}, { count: 10 });
    expect(samples.map(({ names }) => basename(join(names[0], '..')))).toEqual(readdirSync(fixture('calib')));
  });

  test('a fixed batch is filled, and a short last one repeats', async () => {
    const { samples } = await load(fixture('calib'), [4, 1, 8, 8], {}, { count: 6 });
    expect(samples.map(({ names, feed }) => [names.length, feed.x.dims[0]])).toEqual([
      [4, 4],
      [2, 4],
    ]);
    expect(samples[1].feed.x.data.slice(128)).toEqual(samples[1].feed.x.data.slice(0, 128));
  });

  test('a missing or empty folder is refused', async () => {
    await expect(load(join(scratch(), 'nowhere'), [1, 3, 8, 8])).rejects.toThrow(/nowhere: it does not exist/);
    await expect(load(scratch(), [1, 3, 8, 8])).rejects.toThrow(/no samples in/);
  });
});

test('images beyond the memory cache are not kept in memory', async () => {
  const measureBuffers = async () => {
    await collectGarbage();
    return process.memoryUsage().arrayBuffers;
  };
  const { graph } = new Net({ shape: [1, 3, 512, 512] });
  const before = await measureBuffers();
  // The 100 resized images hold 79 MB.
  await withData(fixture('calib'), graph, { options: {}, limit: 100, job: new Job() }, async ({ all }) => {
    for await (const _ of all.stream('Reading'));
    expect((await measureBuffers()) - before).toBeLessThan(50e6);
    expect(all.size).toBe(100);
  });
});
