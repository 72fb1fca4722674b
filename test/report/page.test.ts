/** Tests the HTML reports in a real browser, and that hostile names are escaped in them and in the terminal. */

import { copyFileSync, readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type Browser, chromium } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { ablate, inspect, type QuantizeResult, quantize, validate } from '../../src/index.js';
import { encodeGraph } from '../../src/ir/onnx/write.js';
import { formatInspectSummary } from '../../src/report/inspect-summary.js';
import { formatQuantizeSummary } from '../../src/report/quantize-summary.js';
import { browserPath } from '../support/browser.js';
import { model } from '../support/build.js';
import { runsAllTests } from '../support/platform.js';
import { FASHION, fixture, graphOf, nodesOf, ROOT, run, samples, scratch, sqnr } from '../support/run.js';

const HOSTILE_NAME = '</script><img src=x onerror=alert(1)>';
const HOSTILE_FILE = '"><img src=y onerror=alert(2)>.png';

/** Returns a model in which one node has this name, and another has it with " again" appended. */
function hostileModel(name) {
  const graph = graphOf(
    model((net, x) => net.op('Flatten', net.pool(net.conv(net.block(net.block(x, { from: 1 }))))), {
      shape: [1, 1, 12, 12],
    }),
  );
  graph.nodes()[0].name = name;
  graph.nodes()[2].name = `${name} again`;
  return encodeGraph(graph);
}

/** Returns a folder of four images, one of which has markup in its file name. */
function images() {
  const folder = scratch();
  const from = fixture('calib', '8-bag');
  for (const [index, name] of readdirSync(from).slice(0, 4).entries())
    copyFileSync(join(from, name), join(folder, index ? name : HOSTILE_FILE));
  return folder;
}

// CI installs a browser, so there its absence is a failure.
describe.runIf(browserPath || runsAllTests)('in Chromium', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: browserPath });
  }, 60_000);
  afterAll(() => browser?.close());

  const source = hostileModel(HOSTILE_NAME);
  test.each([
    ['quantize', (calib, report) => quantize(source, { calib, report, exclude: ['* again'] })],
    ['ablate', (calib, report) => ablate(source, { calib, report })],
    [
      'validate',
      async (data, report) => validate(source, (await quantize(source, { calib: data })).model, { data, report }),
    ],
  ])("%s's page is self-contained, fits a phone, and shows names as text", async (command, write) => {
    const report = join(scratch(), 'report.html');
    await write(images(), report);
    const page = await browser.newPage({ viewport: { width: 360, height: 700 } });
    const events = [];
    page.on('dialog', (dialog) => events.push(dialog.message()));
    page.on('request', (request) => request.url().startsWith('data:') || events.push(request.url()));
    await page.goto(pathToFileURL(report).href);

    const text = await page.innerText('body');
    expect(events).toEqual([pathToFileURL(report).href]);
    expect([text.includes(HOSTILE_NAME), text.includes(HOSTILE_FILE), text.includes('The one difference')]).toEqual([
      true,
      true,
      command === 'ablate',
    ]);
    expect(await page.locator('h1 + p').innerText()).toMatch(/FP32|naive/);
    expect(await page.$$eval('img', (all) => all.map((image) => image.naturalWidth > 0))).toEqual(Array(4).fill(true));
    expect(await page.locator('svg[aria-label="SQNR after each layer"] circle').count()).toBe(3);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);

    const background = async (colorScheme) =>
      page.emulateMedia({ colorScheme }).then(() => page.evaluate('getComputedStyle(document.body).backgroundColor'));
    expect(await background('dark')).not.toBe(await background('light'));
  });

  async function writeAndOpen(write) {
    const report = join(scratch(), 'report.html');
    await write(report);
    const page = await browser.newPage({ viewport: { width: 400, height: 700 } });
    await page.goto(pathToFileURL(report).href);
    return page;
  }

  test('a failed check is the first thing on the page', async () => {
    const { model: int8 } = await quantize(source, { calib: images(), precision: 'int8' });
    const page = await writeAndOpen((report) =>
      validate(source, int8, { data: images(), minCosine: 0.5, minSqnr: 98, report }),
    );
    expect(await page.locator('h1 + p').innerText()).toMatch(/^Failed: SQNR [\d.]+ dB is below the minimum of 98\.$/);
  });

  test("both models' masks are drawn side by side, and the bars show the headline's ratio", async () => {
    const segmenter = model((net, x) => net.op('Sigmoid', net.conv(net.block(x, { from: 1 }), { to: 1 })), {
      shape: [1, 1, 24, 24],
    });
    const page = await writeAndOpen((report) => quantize(segmenter, { calib: images(), report }));
    const [left, right] = await page.$$eval('figure .overlay', (all) =>
      all.map((image) => image.getBoundingClientRect().toJSON()),
    );
    expect([right.top, right.left > left.right, left.width > 100]).toEqual([left.top, true, true]);
    const [fp32, int8] = await page.$$eval('.bar', (all) => all.map((bar) => Number.parseFloat(bar.style.width)));
    expect(Number(/([\d.]+)×/.exec(await page.locator('h1 + p').innerText())[1])).toBeCloseTo(fp32 / int8, 1);
  });

  test("one click selects a layer's flags, as they are to be pasted", async () => {
    const page = await writeAndOpen((report) => quantize(source, { calib: images(), precision: 'int8', report }));
    const flags = page.locator('.flags', { hasText: 'again' }).filter({ hasText: '(1)>=' });
    await flags.click();
    expect(await page.evaluate('getSelection().toString().trim()')).toBe(
      `--layer "${HOSTILE_NAME} again=fp32" --layer "${HOSTILE_NAME}=fp32"`,
    );
  });

  test('the Pareto front marks the plan that was written, and a stricter target moves the mark up and to the left', async () => {
    const options = { calib: fixture('calib'), samples: 20 };
    const locateChosenPlan = async (flags) => {
      let result: QuantizeResult;
      const page = await writeAndOpen(async (report) => {
        result = await quantize(FASHION, { ...options, ...flags, report });
      });
      expect(await page.locator('.plan').count()).toBeGreaterThan(2);
      expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(400);
      const [speedup, predictedSqnr] = (await page.locator('.chosen-plan title').textContent())
        .match(/[\d.]+/g)
        .map(Number);
      return { speedup, predictedSqnr, sqnr: result.fidelity.outputs[0].sqnr };
    };
    const byDefault = await locateChosenPlan({});
    const stricter = await locateChosenPlan({ minSqnr: byDefault.sqnr + 2 });
    expect(stricter.predictedSqnr).toBeGreaterThan(byDefault.predictedSqnr);
    expect(stricter.speedup).toBeLessThan(byDefault.speedup);
  });

  test('a model for the web runs on onnxruntime-web, with the outputs that it has in Node', async () => {
    const { model: bytes } = await quantize(FASHION, { calib: fixture('calib'), samples: 20, target: 'web' });
    const [feed] = samples(FASHION, 1);
    const page = await browser.newPage();
    const files = join(ROOT, 'node_modules', 'onnxruntime-web', 'dist');
    // Every request is served from the disk.
    await page.route('**/*', (route) => {
      const name = basename(new URL(route.request().url()).pathname);
      if (name === 'model.onnx') return route.fulfill({ body: Buffer.from(bytes) });
      return route.fulfill(
        name.startsWith('ort')
          ? { path: join(files, name) }
          : { contentType: 'text/html', body: '<script src="ort.wasm.min.js"></script>' },
      );
    });
    await page.goto('http://localhost/');
    const scores = await page.evaluate(
      async (pixels) => {
        const { ort } = globalThis;
        const session = await ort.InferenceSession.create('model.onnx');
        const outputs = await session.run({ image: new ort.Tensor(Float32Array.from(pixels), [1, 1, 56, 56]) });
        return [...Object.values(outputs)[0].data];
      },
      [...feed.image.data],
    );
    const [inNode] = await run(bytes, [feed]);
    const [[name, output]] = Object.entries(inNode);
    expect(nodesOf(bytes, 'QuantizeLinear').length).toBeGreaterThan(0);
    expect(sqnr([inNode], [{ [name]: { ...output, data: Float32Array.from(scores) } }])).toBeGreaterThan(35);
  });
});

test('control characters in a name do not reach the terminal', async () => {
  const result = await quantize(hostileModel('a\x1b[2J\n\u202eb'), {
    calib: images(),
    precision: 'int8',
    exclude: ['*again'],
  });
  for (const text of [
    formatQuantizeSummary(result),
    formatInspectSummary(await inspect(result.model, { profile: true })),
  ]) {
    expect(text).toContain('a\\u001b[2J\\u000a\\u202eb again');
    expect(text).not.toContain('\x1b');
  }
});
