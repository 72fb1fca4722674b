/** Runs, quantizes and compares models in tests. A `model` argument is a path, an encoded model or a `Graph`. */

import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { withSession } from '../../src/backends/runtime/session.js';
import { resolveSettings } from '../../src/backends/targets/settings.js';
import { Job } from '../../src/common/job.js';
import { withData } from '../../src/data/open.js';
import { MetricAccumulator } from '../../src/evaluation/fidelity/metric-accumulator.js';
import { inferOutputSchema } from '../../src/evaluation/output-schema/output-schema.js';
import { quantize } from '../../src/index.js';
import { Graph } from '../../src/ir/graph/graph.js';
import { asFloats, product } from '../../src/ir/graph/tensor.js';
import { readModel } from '../../src/ir/onnx/read.js';
import { applyRewrites, prepareForRewrites } from '../../src/passes/apply.js';
import { recordReference } from '../../src/passes/reference.js';
import { random } from './build.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const fixture = (...steps) => join(ROOT, 'fixtures', ...steps);
export const FASHION = fixture('fashion.onnx');
export const BIN = join(ROOT, 'bin', 'kenosis.js');

export const graphOf = (model) =>
  typeof model === 'string' || model instanceof Uint8Array ? readModel(model).graph : model;
export const nodesOf = (model, type) =>
  graphOf(model)
    .nodes()
    .filter((node) => node.type === type);
export const typesOf = (model) =>
  graphOf(model)
    .nodes()
    .map(({ type }) => type);

/** Returns `count` feeds of standard normal values. `open` returns the size of each dynamic axis. */
export function samples(model, count, { seed = 7, open = (_random, _axis) => 1 } = {}) {
  const { inputs } = graphOf(model);
  const source = random(seed);
  const tensor = ({ declared }) => {
    const dims = declared.dims.map((dim, axis) => (typeof dim === 'number' ? dim : open(source, axis)));
    return { type: 'float32', dims, data: source.normals(product(dims)) };
  };
  return Array.from({ length: count }, () => Object.fromEntries(inputs.map((input) => [input.name, tensor(input)])));
}

/** Runs the model on ONNX Runtime at this graph optimization level, and returns its outputs for each feed. */
export function run(model, feeds, optimization = 'all') {
  return withSession(graphOf(model), { optimization, threads: 1 }, async (session) => {
    const results = [];
    for (const feed of feeds) results.push(await session.run(feed));
    return results;
  });
}

/** Returns the worst output's SQNR in dB, over the elements that `keep` selects. Identical outputs give 200. */
export function sqnr(expected, actual, keep = (_index, _dims) => true) {
  const sqnrByOutput = Object.keys(expected[0]).map((name) => {
    let signal = 0;
    let noise = 0;
    expected.forEach((sample, s) => {
      expect(actual[s][name].dims).toEqual(sample[name].dims);
      const other = asFloats(actual[s][name]);
      asFloats(sample[name]).forEach((value, i) => {
        if (!keep(i, sample[name].dims)) return;
        signal += value ** 2;
        noise += (value - other[i]) ** 2;
      });
    });
    return noise === 0 ? 200 : 10 * Math.log10(signal / noise);
  });
  return Math.min(...sqnrByOutput);
}

/** Returns the names, types and shapes of the model's inputs and outputs. */
export const interfaceOf = (model) => {
  const { inputs, outputs } = graphOf(model);
  return [inputs, outputs].map((side) => side.map(({ name, declared }) => [name, declared.type, declared.dims]));
};

/** The values of `--precision` to test: the default, and `int8`, which also shows that each layer fuses. */
export const PRECISIONS = ['auto', 'int8'];

/**
 * Quantizes a model. The last 8 feeds are held out, and the returned `sqnr` is the lower of the two measured on them
 * with the runtime's fusions on and off.
 *
 * The default precision leaves a tiny graph in float, with only its weights in int8. So a test of Q/DQ pairs or int8
 * kernels must pass `precision: 'int8'`, or run under each of `PRECISIONS`.
 */
export async function quantized(model, { feeds = samples(model, 40), keep = undefined, ...options } = {}) {
  const result = await quantize(model, { calib: feeds.slice(0, -8), ...options });
  const heldOut = feeds.slice(-8);
  const graph = graphOf(result.model);
  const expected = await run(model, heldOut, 'disabled');
  const scores = [
    sqnr(expected, await run(graph, heldOut), keep),
    sqnr(expected, await run(graph, heldOut, 'disabled'), keep),
  ];
  expect(interfaceOf(graph)).toEqual(interfaceOf(model));
  return { ...result, graph, sqnr: Math.min(...scores) };
}

/** Applies only these rewrites, checks the outputs on a sample that they did not see, and returns the graph. */
export async function rewritten(model, rewrites, { open = undefined, warnings = [], target = undefined } = {}) {
  const file = readModel(model);
  const [feed, other] = samples(model, 2, { open });
  const reference = await withData([feed], file.graph, { options: {}, limit: 1, job: new Job() }, ({ all }) =>
    recordReference(file, all),
  );
  const context = { reference, settings: resolveSettings({ target }), job: new Job() };
  const graph = await applyRewrites(
    await prepareForRewrites(file.createModernizedGraph(), reference),
    [rewrites].flat(),
    context,
  );
  expect(context.job.warnings).toEqual(warnings);
  expect(sqnr(await run(model, [other], 'disabled'), await run(graph, [other], 'disabled'))).toBeGreaterThan(100);
  return graph;
}

/** Asserts that these rewrites leave the model unchanged. */
export async function expectUntouched(model, rewrites, options = {}) {
  const summary = (graph) => graph.nodes().map((node) => [node.type, node.operands.map(({ name }) => name)]);
  expect(summary(await rewritten(model, rewrites, options))).toEqual(summary(await rewritten(model, [], options)));
}

/** Creates a temporary folder that is removed when the current test ends. */
export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'kenosis-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Runs the built command line. */
export function cli(args, options = {}) {
  return spawnSync(process.execPath, [BIN, ...args], { encoding: 'utf8', ...options });
}

/** Encodes float32 values as a NumPy .npy file. */
export function npy(values, dims) {
  const header = `{'descr': '<f4', 'fortran_order': False, 'shape': (${dims.join(', ')},), }`.padEnd(117);
  return Buffer.concat([
    Buffer.from(`\x93NUMPY\x01\x00\x76\x00${header}\n`, 'latin1'),
    Buffer.from(Float32Array.from(values).buffer),
  ]);
}

/** Creates a metric accumulator that infers the output schema from this evidence, and from the first outputs added to it. */
export const createMetrics = ({ graph = new Graph(13), ...evidence } = {}) =>
  new MetricAccumulator((examples) => inferOutputSchema({ graph, ...evidence }, examples));
