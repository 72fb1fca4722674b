import { copyFileSync, existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type Browser, chromium } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { ablate, inspect, quantize, validate } from '../../src/index.js';
import { encodeGraph } from '../../src/onnx/write.js';
import { inspectText, quantizeText } from '../../src/report/text.js';
import { model } from '../support/build.js';
import { fixture, graphOf, scratch } from '../support/run.js';

const NAME = '</script><img src=x onerror=alert(1)>';
const FILE = '"><img src=y onerror=alert(2)>.png';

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

function images() {
  const folder = scratch();
  const from = fixture('calib', '8-bag');
  for (const [index, name] of readdirSync(from).slice(0, 4).entries())
    copyFileSync(join(from, name), join(folder, index ? name : FILE));
  return folder;
}

const browserPath = [
  process.env.CHROMIUM,
  ...(process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) => ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name))),
].find((path) => path && existsSync(path));

// CI installs a browser, so there its absence is a failure.
describe.runIf(browserPath || process.env.CI)('in Chromium', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: browserPath });
  }, 60_000);
  afterAll(() => browser?.close());

  const source = hostileModel(NAME);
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
    expect([text.includes(NAME), text.includes(FILE), text.includes('The one difference')]).toEqual([
      true,
      true,
      command === 'ablate',
    ]);
    expect(await page.locator('h1 + p').innerText()).toMatch(/FP32|naive/);
    expect(await page.$$eval('img', (all) => all.map((image) => image.naturalWidth > 0))).toEqual(Array(4).fill(true));
    expect(await page.locator('svg circle').count()).toBe(3);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);

    const background = async (colorScheme) =>
      page.emulateMedia({ colorScheme }).then(() => page.evaluate('getComputedStyle(document.body).backgroundColor'));
    expect(await background('dark')).not.toBe(await background('light'));
  });
});

test('control characters in a name do not reach the terminal', async () => {
  const result = await quantize(hostileModel('a\x1b[2J\n\u202eb'), {
    calib: images(),
    precision: 'int8',
    exclude: ['*again'],
  });
  for (const text of [quantizeText(result), inspectText(await inspect(result.model, { profile: true }))]) {
    expect(text).toContain('a\\u001b[2J\\u000a\\u202eb again');
    expect(text).not.toContain('\x1b');
  }
});
