/** Tests the files and folders for browsers: in WebAssembly under Node, and with transformers.js in Chromium. */

import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { chromium } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { bench, quantize, validate } from '../../../src/index.js';
import { formatQuantizeSummary } from '../../../src/report/quantize-summary.js';
import { browserPath } from '../../support/browser.js';
import { model } from '../../support/build.js';
import { createEncoder, UNPADDED } from '../../support/encoders.js';
import { runsAllTests } from '../../support/platform.js';
import { FASHION, fixture, nodesOf, quantized, ROOT, scratch } from '../../support/run.js';
import { TOKENIZER } from '../../support/tokenizer.js';

const CHAT_TEMPLATE = '{% for message in messages %}{{ message.content }}{% endfor %}';

/** Creates a folder as Optimum exports it, with the graph at the top. */
function createExport(config = {}) {
  const folder = scratch();
  writeFileSync(join(folder, 'model.onnx'), createEncoder());
  writeFileSync(join(folder, 'config.json'), JSON.stringify({ model_type: 'bert', ...config }));
  writeFileSync(join(folder, 'tokenizer.json'), TOKENIZER);
  writeFileSync(join(folder, 'tokenizer_config.json'), '{}');
  writeFileSync(join(folder, 'chat_template.jinja'), CHAT_TEMPLATE);
  return folder;
}

async function quantizeExport(options, config = {}) {
  const output = join(scratch(), 'out');
  const result = await quantize(createExport(config), { calib: UNPADDED, output, ...options });
  return { result, output, read: (name) => JSON.parse(readFileSync(join(output, name), 'utf8')) };
}

test("a browser's folder has its graph in onnx/, and its chat template in the tokenizer's config", async () => {
  const { result, output, read } = await quantizeExport({ target: 'web' });
  expect([existsSync(join(output, 'onnx', 'model.onnx')), existsSync(join(output, 'model.onnx'))]).toEqual([
    true,
    false,
  ]);
  expect(read('config.json')['transformers.js_config'].dtype).toBe('fp32');
  expect(read('tokenizer_config.json').chat_template).toBe(CHAT_TEMPLATE);
  expect(formatQuantizeSummary(result)).toMatch(/loads it if no dtype is named[\s\S]*Measured in WebAssembly/);
  expect(result.speed.provider).toBe('wasm');
});

test("a CPU's folder keeps its layout, and the summary says how to get one for transformers.js", async () => {
  const { result, output } = await quantizeExport({});
  expect(existsSync(join(output, 'model.onnx'))).toBe(true);
  expect(formatQuantizeSummary(result)).toMatch(/cannot load this layout.*--dtypes q8,fp16,q4,q4f16/s);
});

test.each([
  ['webgpu', 'MatMulNBits'],
  ['web', 'MatMul'],
])('4-bit weights for %s are packed in uint8, also where the last group is short', async (target, operator) => {
  const source = model(
    (net, x) => net.op('MatMul', [net.op('Tanh', net.op('MatMul', [x, net.noise([75, 128])])), net.noise([128, 64])]),
    { shape: [1, 8, 75] },
  );
  const { graph, sqnr, weights, layers } = await quantized(source, {
    target,
    precision: 'int4',
    layers: ['*=w4-group'],
  });
  expect(nodesOf(graph, operator).filter(({ name }) => name.startsWith('MatMul')).length).toBeGreaterThanOrEqual(2);
  expect(nodesOf(graph, 'DequantizeLinear')).toEqual([]);
  expect([weights.int4, ...layers.map(({ scheme }) => scheme)]).toEqual([96 * 128 + 128 * 64, 'w4-group', 'w4-group']);
  expect(sqnr).toBeGreaterThan(15);
});

test('validate and bench run a model in WebAssembly', async () => {
  const { model: bytes } = await quantize(FASHION, {
    calib: fixture('calib'),
    samples: 16,
    effort: 'fast',
    precision: 'int8',
  });
  const { fidelity } = await validate(FASHION, bytes, { data: fixture('calib'), samples: 8, provider: 'wasm' });
  expect(fidelity.ranOn).toBe('wasm');
  expect(fidelity.outputs[0].sqnr).toBeGreaterThan(15);
  const { models } = await bench([FASHION, bytes], { provider: 'wasm', runs: 4, warmup: 1 });
  expect(models.map(({ medianMs }) => medianMs > 0)).toEqual([true, true]);
  await expect(bench(FASHION, { provider: 'wasm', threads: 2 })).rejects.toThrow(/one thread/);
});

/** Runs in the page, as text so that the test runner leaves its `import` alone. It returns the outputs of each variant. */
const RUN_VARIANTS = `(async () => {
  const { AutoModel, AutoTokenizer, env } = await import('/library/transformers.js');
  Object.assign(env, { allowRemoteModels: false, allowLocalModels: true, localModelPath: '/', useBrowserCache: false, useWasmCache: false });
  const inputs = (await AutoTokenizer.from_pretrained('model'))('red bags');
  const outputs = {};
  for (const dtype of ['fp32', 'q8', 'fp16', 'q4', 'q4f16']) {
    const model = await AutoModel.from_pretrained('model', { dtype, device: 'wasm' });
    outputs[dtype] = [...Object.values(await model(inputs))[0].data];
  }
  return outputs;
})()`;

// CI installs a browser, so there its absence is a failure.
test.runIf(browserPath || runsAllTests)('transformers.js runs all four variants in Chromium', async () => {
  const dtypes = ['q8', 'fp16', 'q4', 'q4f16'];
  const { result, output, read } = await quantizeExport({ dtypes }, { 'transformers.js_config': { dtype: 'q8' } });
  expect(read('config.json')['transformers.js_config'].dtype).toBe('q8');
  expect(formatQuantizeSummary(result)).toMatch(/\| q4 \|.*ONNX Runtime 1\.\d+, transformers\.js \d\.\d \|/);

  const library = join(ROOT, 'node_modules', '@huggingface', 'transformers');
  const browser = await chromium.launch({ executablePath: browserPath });
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  // Every request is served from the disk, including those for the runtime, which the library would take from a CDN.
  await page.route('**/*', (route) => {
    const { pathname } = new URL(route.request().url());
    if (pathname === '/') return route.fulfill({ contentType: 'text/html', body: '<!doctype html>' });
    let path = join(library, 'node_modules', 'onnxruntime-web', 'dist', basename(pathname));
    if (pathname.startsWith('/library/')) path = join(library, 'dist', basename(pathname));
    if (pathname.startsWith('/model/')) path = join(output, pathname.slice('/model/'.length));
    return route.fulfill(
      existsSync(path) ? { path, headers: { 'access-control-allow-origin': '*' } } : { status: 404 },
    );
  });
  await page.goto('http://localhost/');
  const outputs = await page.evaluate(RUN_VARIANTS);
  const dot = (a, b) => a.reduce((total, value, index) => total + value * b[index], 0);
  for (const dtype of dtypes) {
    const cosine =
      dot(outputs.fp32, outputs[dtype]) /
      Math.sqrt(dot(outputs.fp32, outputs.fp32) * dot(outputs[dtype], outputs[dtype]));
    expect(cosine, dtype).toBeGreaterThan(dtype.startsWith('q4') ? 0.9 : 0.995);
  }
});
