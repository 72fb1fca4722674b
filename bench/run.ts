// The paper's tables, and Kenosis beside its peers. See docs/benchmarks.md.

import { mkdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { DEFAULTS } from '../src/api/choices.js';
import type { Fidelity, Latency, Preprocessing } from '../src/api/measures.js';
import type { AblatedModel } from '../src/api/results.js';
import { withData } from '../src/data/open.js';
import { joinRows } from '../src/graph/rows.js';
import { ablate, inspect, quantize } from '../src/index.js';
import { Baseline } from '../src/measure/fidelity/baseline.js';
import { worstOutput } from '../src/measure/fidelity/worst-output.js';
import { timeModels } from '../src/measure/speed/latency.js';
import { readModel } from '../src/onnx/read.js';
import { runtimeVersion } from '../src/runtime/load.js';
import { type Feed, unlessRefused } from '../src/runtime/session.js';
import { reasonOf, required } from '../src/support/errors.js';
import { withScratchFolder } from '../src/support/files.js';
import { Job } from '../src/support/job.js';
import { drawChart } from './chart.js';
import { type Entry, execute, here, peerPython, readManifest, timed, timedQuantize, writeJob } from './harness.js';
import { speedupsOnWeb } from './on-web.js';
import type { Ablation, AblationRow, OpenVinoRow, PeerComparison, Results, ToolRow } from './results.js';
import { toMarkdown } from './tables.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    out: { type: 'string' },
    only: { type: 'string' },
    peers: { type: 'string', default: 'ort-default,ort-tuned,ort-reduced,nncf' },
    json: { type: 'boolean' },
  },
});
const peers = flags.peers.split(',').filter(Boolean);
const TIMING = { threads: 1, warmup: 3, runs: 60, withinMs: 4000 };
const python = peers.length ? peerPython() : '';

async function ablation({ model, calib, eval: data, options }: Entry, perTensor: boolean): Promise<Ablation> {
  const result = await ablate(model, { ...options, calib, eval: data, perTensor });
  const row = ({ latency, bytes, nodes, fidelity }: AblatedModel & { fidelity?: Fidelity }): AblationRow => ({
    ...latency,
    bytes,
    nodes,
    fidelity: data && fidelity ? worstOutput(fidelity.outputs) : undefined,
  });
  return {
    perTensor,
    pairs: result.fusiblePairs,
    fp32: row(result.fp32),
    fusionAware: row(result.fusionAware),
    naive: row(result.naive),
  };
}

function fidelities(
  { model, options, judgedOn }: Entry,
  data: string,
  paths: string[],
): Promise<ToolRow['fidelity'][]> {
  const [reference, ...others] = [model, ...paths].map((path) => readModel(path).graph);
  const limit = judgedOn ?? DEFAULTS.evalSamples;
  return withData(data, reference, { options, limit, job: new Job() }, async ({ all }) => {
    const tallies = await new Baseline({ graph: reference }).compareModels(others, all.take(limit));
    return tallies.map((tally) => {
      const { samples, answers, outputs } = tally.summary();
      return { samples, answers, ...required(worstOutput(outputs), 'output') };
    });
  });
}

function firstFeed({ model, calib, options }: Entry): Promise<Feed> {
  return withData(
    calib,
    readModel(model).graph,
    { options, limit: 1, job: new Job() },
    async ({ all }) => (await all.first()).feed,
  );
}

/** On one thread, on two, and at a batch of eight. The first of the paths is FP32's. */
async function latenciesOf(paths: string[], feed: Feed): Promise<[Latency[], Latency[], Latency[] | undefined]> {
  const graphs = paths.map((path) => readModel(path).graph);
  const time = (inputs: Feed, changes: Partial<typeof TIMING>): Promise<Latency[]> =>
    timeModels(
      graphs,
      graphs.map(() => inputs),
      { ...TIMING, ...changes },
      new Job(),
    );
  const eight = Object.fromEntries(
    Object.entries(feed).map(([name, tensor]) => [name, joinRows(Array(8).fill(tensor))]),
  );
  return [
    await time(feed, {}),
    await time(feed, { threads: 2, withinMs: 1000 }),
    await unlessRefused(time(eight, { warmup: 1, withinMs: 1000 })),
  ];
}

async function onWeb(
  entry: Entry,
  peer: { tool: string; path: string },
  feed: Feed,
  output: string,
): Promise<PeerComparison['web']> {
  await quantize(entry.model, { ...entry.options, calib: entry.calib, target: 'web', output });
  const [, ours, theirs] = await speedupsOnWeb([entry.model, output, peer.path], feed);
  const scores = entry.eval ? await fidelities(entry, entry.eval, [output, peer.path]) : [];
  return [
    { tool: 'kenosis --target web', speedup: ours, sqnr: scores[0]?.sqnr },
    { tool: peer.tool, speedup: theirs, sqnr: scores[1]?.sqnr },
  ];
}

async function onOpenVino(entry: Entry, preprocessing: Preprocessing | null, folder: string): Promise<OpenVinoRow[]> {
  const job = join(folder, 'eval.json');
  const output = join(folder, 'openvino.onnx');
  await quantize(entry.model, { ...entry.options, calib: entry.calib, target: 'openvino', output });
  writeJob(job, entry, preprocessing, entry.eval ?? entry.calib, entry.openvino ?? 0);
  const names = ['openvino', 'kenosis', 'nncf'];
  const { stdout } = execute(python, [
    '-B',
    here('on_openvino.py'),
    job,
    ...names.map((name) => join(folder, `${name}.onnx`)),
  ]);
  const rows: Omit<OpenVinoRow, 'tool'>[] = JSON.parse(stdout);
  return rows.map((row, index) => ({
    tool: ['kenosis --target openvino', 'kenosis', 'nncf'][index],
    ...row,
  }));
}

async function comparison(entry: Entry, folder: string): Promise<PeerComparison> {
  const pathOf = (tool: string): string => join(folder, `${tool}.onnx`);
  const { result, ...cost } = timedQuantize(entry.model, {
    ...entry.options,
    calib: entry.calib,
    output: pathOf('kenosis'),
  });
  const job = writeJob(
    join(folder, 'calib.json'),
    entry,
    result.preprocessing,
    entry.calib,
    result.calibration.samples,
  );
  const made = [{ tool: 'kenosis', seconds: cost.seconds, peakBytes: cost.peakBytes }];
  const failed: string[] = [];
  const feed = await firstFeed(entry);
  for (const tool of python ? (entry.peers ?? peers) : []) {
    try {
      const { seconds, peakBytes } = timed(python, ['-B', here('peers.py'), tool, job, pathOf(tool)]);
      await timeModels([readModel(pathOf(tool)).graph], [feed], { ...TIMING, runs: 1 }, new Job());
      made.push({ tool, seconds, peakBytes });
    } catch (error) {
      console.error(`${entry.name}: ${tool}: ${reasonOf(error)}`);
      failed.push(tool);
    }
  }
  const paths = made.map(({ tool }) => pathOf(tool));
  const [[fp32, ...latencies], twoThreads, batchOfEight] = await latenciesOf([entry.model, ...paths], feed);
  const scores = entry.eval ? await fidelities(entry, entry.eval, paths) : [];
  const tools: ToolRow[] = [];
  for (const [index, tool] of made.entries()) {
    const { medianMs, speedup } = latencies[index];
    const { runtime, bytes, operators } = await inspect(paths[index]);
    tools.push({
      ...tool,
      medianMs,
      speedup,
      bytes,
      twoThreads: twoThreads[index + 1].speedup,
      batchOfEight: batchOfEight?.[index + 1].speedup,
      floatConvs: runtime?.kernels.floatConvs ?? operators.Conv ?? 0,
      fidelity: scores[index],
    });
  }
  const openvino =
    entry.openvino && made.some(({ tool }) => tool === 'nncf')
      ? await onOpenVino(entry, result.preprocessing, folder)
      : undefined;
  return {
    fp32: { medianMs: fp32.medianMs, bytes: result.source.bytes },
    calibrationSamples: result.calibration.samples,
    tools,
    failed,
    openvino,
    web:
      entry.web && made[1]
        ? await onWeb(entry, { tool: made[1].tool, path: paths[1] }, feed, pathOf('web'))
        : undefined,
  };
}

const packages: { name: string; version: string }[] = python
  ? JSON.parse(execute(python, ['-m', 'pip', 'list', '--format=json']).stdout)
  : [];
const results: Results = {
  machine: { cpu: cpus()[0].model, cores: cpus().length, node: process.version, onnxruntime: await runtimeVersion() },
  peers: Object.fromEntries(
    packages
      .filter(({ name }) => /^(onnxruntime|nncf|openvino)$/.test(name))
      .map(({ name, version }) => [name, version]),
  ),
  models: [],
};
for (const entry of readManifest(positionals[0], flags.only)) {
  console.error(`Measuring ${entry.name}`);
  const compared = await withScratchFolder((folder) => comparison(entry, folder));
  const ablations = entry.ablation === false ? [] : [await ablation(entry, true), await ablation(entry, false)];
  results.models.push({ name: entry.name, ...compared, ablations });
  if (!flags.out) continue;
  mkdirSync(flags.out, { recursive: true });
  writeFileSync(join(flags.out, 'results.json'), `${JSON.stringify(results, null, 1)}\n`);
  writeFileSync(join(flags.out, 'results.md'), toMarkdown(results));
  writeFileSync(join(flags.out, 'results.svg'), drawChart(results));
}
console.log(flags.json ? JSON.stringify(results, null, 2) : toMarkdown(results));
