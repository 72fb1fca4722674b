// The paper's tables, and Kenosis beside its peers. See docs/benchmarks.md.
import { mkdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { DEFAULTS } from '../src/api/choices.js';
import type { Fidelity, Preprocessing } from '../src/api/measures.js';
import type { AblatedModel } from '../src/api/results.js';
import { withData } from '../src/data/open.js';
import { ablate, bench, inspect, quantize } from '../src/index.js';
import { compareModels } from '../src/measure/fidelity.js';
import { worstOutput } from '../src/measure/worst-output.js';
import { readModel } from '../src/onnx/read.js';
import { runtimeVersion } from '../src/runtime/load.js';
import { reasonOf, required } from '../src/support/errors.js';
import { withScratchFolder } from '../src/support/files.js';
import { Job } from '../src/support/job.js';
import { drawChart } from './chart.js';
import { type Entry, execute, here, peerPython, readManifest, timed, timedQuantize, writeJob } from './harness.js';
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

function fidelities({ model, options }: Entry, data: string, paths: string[]): Promise<ToolRow['fidelity'][]> {
  const [reference, ...others] = [model, ...paths].map((path) => readModel(path).graph);
  return withData(data, reference, { options, limit: DEFAULTS.evalSamples, job: new Job() }, async ({ all }) => {
    const tallies = await compareModels({ graph: reference }, others, all.take(DEFAULTS.evalSamples));
    return tallies.map((tally) => ({
      samples: tally.samples,
      ...required(worstOutput(tally.summary().outputs), 'output'),
    }));
  });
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
  const made = [{ tool: 'kenosis', ...cost }];
  const failed: string[] = [];
  for (const tool of peers) {
    try {
      const { seconds, peakBytes } = timed(python, ['-B', here('peers.py'), tool, job, pathOf(tool)]);
      await bench(pathOf(tool), { size: result.preprocessing?.size, warmup: 0, runs: 1 });
      made.push({ tool, seconds, peakBytes });
    } catch (error) {
      console.error(`${entry.name}: ${tool}: ${reasonOf(error)}`);
      failed.push(tool);
    }
  }
  const paths = made.map(({ tool }) => pathOf(tool));
  const [fp32, ...latencies] = (await bench([entry.model, ...paths])).models;
  const scores = entry.eval ? await fidelities(entry, entry.eval, paths) : [];
  const tools: ToolRow[] = [];
  for (const [index, tool] of made.entries()) {
    const { medianMs, speedup, bytes } = latencies[index];
    const { runtime } = await inspect(paths[index]);
    tools.push({
      ...tool,
      medianMs,
      speedup,
      bytes,
      floatConvs: runtime?.kernels.floatConvs ?? 0,
      fidelity: scores[index],
    });
  }
  const openvino =
    entry.openvino && made.some(({ tool }) => tool === 'nncf')
      ? await onOpenVino(entry, result.preprocessing, folder)
      : undefined;
  return {
    fp32: { medianMs: fp32.medianMs, bytes: fp32.bytes },
    calibrationSamples: result.calibration.samples,
    tools,
    failed,
    openvino,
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
