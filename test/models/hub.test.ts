/** Tests `hf:` models against a local server that answers as the Hugging Face Hub does. */

import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { withDefaultOutput } from '../../src/cli/default-output.js';
import { inspect, quantize } from '../../src/index.js';
import { FASHION, fixture, scratch } from '../support/run.js';

const GRAPH = readFileSync(FASHION);
const REPOSITORY = {
  '.gitattributes': 'x',
  'README.md': 'A model',
  'config.json': '{}',
  'merges.txt': '',
  'model.safetensors': 'weights',
  'onnx/model.onnx': GRAPH,
  'onnx/model_quantized.onnx': 'other precision',
  'onnx/model_fp16.onnx_data': 'other precision',
  'sample.png': 'image',
  '../escape.json': '{}',
};

/** Serves `team/net` with these files for each revision. A `token` makes it private. */
async function serve(filesByRevision, { token = undefined } = {}) {
  const hub = { downloads: new Set(), requestCount: 0, truncates: false, home: scratch(), server: undefined };
  hub.server = createServer((request, response) => {
    hub.requestCount++;
    const [, listedRevision, revision = listedRevision, path] =
      /^\/(?:api\/models\/team\/net\/tree\/([^/?]+)|team\/net\/resolve\/([^/]+)\/(.*))/.exec(request.url) ?? [];
    const files = filesByRevision[decodeURIComponent(revision)];
    if (token && request.headers.authorization !== `Bearer ${token}`) return response.writeHead(401).end();
    if (!files) return response.writeHead(404).end();
    const oid = (content) => createHash('sha1').update(content).digest('hex');
    if (listedRevision)
      return response.end(
        JSON.stringify(
          Object.entries(files).map(([name, content]) => ({
            type: 'file',
            path: name,
            size: content.length,
            oid: oid(content),
          })),
        ),
      );
    hub.downloads.add(path);
    const content = Buffer.from(files[path]);
    response.end(hub.truncates ? content.subarray(1) : content);
  });
  await once(hub.server.listen(0, '127.0.0.1'), 'listening');
  vi.stubEnv('HF_ENDPOINT', `http://127.0.0.1:${hub.server.address().port}/`);
  vi.stubEnv('HF_HOME', hub.home);
  vi.stubEnv('HF_TOKEN', '');
  onTestFinished(() => {
    vi.unstubAllEnvs();
    hub.server.close().closeAllConnections();
  });
  return hub;
}

test('only the FP32 graph and its small files are downloaded, with progress, and only once', async () => {
  const hub = await serve({ main: REPOSITORY });
  const output = join(scratch(), 'out');
  const stages = new Set();
  await quantize('hf:team/net', {
    calib: fixture('calib'),
    effort: 'fast',
    output,
    onProgress: ({ stage }) => stages.add(stage),
  });
  expect([...hub.downloads].sort()).toEqual(['README.md', 'config.json', 'onnx/model.onnx']);
  expect(readdirSync(output)).toEqual(expect.arrayContaining(['config.json', 'merges.txt', 'onnx']));
  expect(stages).toContain('Downloading (MB)');
  expect(readdirSync(hub.home, { recursive: true }).filter((name) => name.includes('escape'))).toEqual([]);

  hub.downloads.clear();
  await inspect('hf:team/net');
  expect([...hub.downloads]).toEqual([]);
  hub.server.close().closeAllConnections();
  expect((await inspect('hf:team/net')).warnings).toEqual([
    expect.stringMatching(/last download of hf:team\/net is used/),
  ]);
});

test('a revision, one named graph and its external data are fetched, and a changed branch is fetched again', async () => {
  const output = join(scratch(), 'a.onnx');
  await quantize(FASHION, { precision: 'weights', externalData: true, output });
  const revisions = {
    main: { 'a.onnx': GRAPH },
    'refs/pr/1': {
      'x/a.onnx': readFileSync(output),
      'x/a.onnx.data': readFileSync(`${output}.data`),
      'y/b.onnx': GRAPH,
      'y/config.json': '{}',
    },
  };
  const hub = await serve(revisions);
  expect((await inspect('hf:team/net/x/a.onnx@refs/pr/1')).record).not.toBeNull();
  expect([...hub.downloads]).toEqual(['x/a.onnx', 'x/a.onnx.data']);

  expect((await inspect('hf:team/net')).record).toBeNull();
  revisions.main = { 'a.onnx': readFileSync(output), 'a.onnx.data': readFileSync(`${output}.data`) };
  expect((await inspect('hf:team/net')).record).not.toBeNull();
});

test('a private repository needs HF_TOKEN', async () => {
  await serve({ main: REPOSITORY }, { token: 'hf_test' });
  await expect(inspect('hf:team/net')).rejects.toThrow(/private or gated. Check the name, or set HF_TOKEN/);
  vi.stubEnv('HF_TOKEN', 'hf_test');
  expect((await inspect('hf:team/net')).bytes).toBe(GRAPH.length);
});

test('a download that is cut short is not cached', async () => {
  const hub = await serve({ main: REPOSITORY });
  hub.truncates = true;
  await expect(inspect('hf:team/net')).rejects.toThrow(/Cannot download hf:team\/net: .* was cut short/);
  hub.truncates = false;
  expect((await inspect('hf:team/net')).bytes).toBe(GRAPH.length);
});

test('each mistake gets its remedy, and a name without the prefix makes no request', async () => {
  const hub = await serve({ main: { 'model.safetensors': 'weights' }, onnx: REPOSITORY });
  await expect(inspect('team/net')).rejects.toThrow(/does not exist.* or hf:team\/net for/);
  await expect(inspect('hf:../net')).rejects.toThrow(/names no repository/);
  expect(hub.requestCount).toBe(0);
  await expect(inspect('hf:team/net')).rejects.toThrow('optimum-cli export onnx --model team/net net-onnx');
  await expect(inspect('hf:team/net@v2')).rejects.toThrow(/no such repository with a revision "v2"/);
  await expect(inspect('hf:team/net/a.onnx@onnx')).rejects.toThrow(/has no a.onnx.*onnx\/model.onnx/);
});

test.each([
  ['hf:team/net@v1', 'net-int8'],
  ['hf:team/net/onnx/model.onnx', 'net-model.int8.onnx'],
])('the default output of %s is in the working folder', async (model, output) =>
  expect(await withDefaultOutput({ command: 'quantize', models: [model], options: {} })).toEqual({
    output,
    overwrite: false,
  }),
);
