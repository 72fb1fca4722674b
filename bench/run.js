// The paper's tables, and Kenosis beside its peers. See docs/benchmarks.md.
import { mkdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { DEFAULTS } from '../dist/choices.js';
import { withData } from '../dist/data/open.js';
import { withScratchFolder } from '../dist/files.js';
import { ablate, bench, inspect, quantize } from '../dist/index.js';
import { Job } from '../dist/job.js';
import { compareModels } from '../dist/measure/fidelity.js';
import { readModel } from '../dist/onnx/read.js';
import { worstOutput } from '../dist/report/format.js';
import { runtimeVersion } from '../dist/runtime/session.js';
import { drawChart } from './chart.js';
import { execute, here, peerPython, readManifest, timed, timedQuantize, writeJob } from './harness.js';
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
const python = peers.length ? peerPython() : undefined;

async function ablation({ model, calib, eval: data, options }, perTensor) {
  const result = await ablate(model, { ...options, calib, eval: data, perTensor });
  const row = ({ latency, bytes, nodes, fidelity }) => ({
    ...latency,
    bytes,
    nodes,
    fidelity: data && fidelity && worstOutput(fidelity.outputs),
  });
  return {
    perTensor,
    pairs: result.fusiblePairs,
    fp32: row(result.fp32),
    fusionAware: row(result.fusionAware),
    naive: row(result.naive),
  };
}

function fidelities({ model, eval: data, options }, paths) {
  const [reference, ...others] = [model, ...paths].map((path) => readModel(path).graph);
  return withData(data, reference, { options, limit: DEFAULTS.evalSamples, job: new Job() }, async ({ all }) => {
    const tallies = await compareModels(reference, others, all.take(DEFAULTS.evalSamples));
    return tallies.map((tally) => ({ samples: tally.samples, ...worstOutput(tally.summary().outputs) }));
  });
}

async function onOpenVino(entry, preprocessing, folder) {
  const [job, output] = [join(folder, 'eval.json'), join(folder, 'openvino.onnx')];
  await quantize(entry.model, { ...entry.options, calib: entry.calib, target: 'openvino', output });
  writeJob(job, entry, preprocessing, entry.eval, entry.openvino);
  const names = ['openvino', 'kenosis', 'nncf'];
  const { stdout } = execute(python, [
    '-B',
    here('on_openvino.py'),
    job,
    ...names.map((name) => join(folder, `${name}.onnx`)),
  ]);
  return JSON.parse(stdout).map((row, index) => ({
    tool: ['kenosis --target openvino', 'kenosis', 'nncf'][index],
    ...row,
  }));
}

async function comparison(entry, folder) {
  const pathOf = (tool) => join(folder, `${tool}.onnx`);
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
  const [made, failed] = [[{ tool: 'kenosis', ...cost }], []];
  for (const tool of peers) {
    try {
      const { seconds, peakBytes } = timed(python, ['-B', here('peers.py'), tool, job, pathOf(tool)]);
      await bench(pathOf(tool), { size: result.preprocessing.size, warmup: 0, runs: 1 });
      made.push({ tool, seconds, peakBytes });
    } catch (error) {
      console.error(`${entry.name}: ${tool}: ${error.message}`);
      failed.push(tool);
    }
  }
  const paths = made.map(({ tool }) => pathOf(tool));
  const [fp32, ...latencies] = (await bench([entry.model, ...paths])).models;
  const scores = entry.eval ? await fidelities(entry, paths) : [];
  const tools = [];
  for (const [index, tool] of made.entries()) {
    const [{ medianMs, speedup, bytes }, { runtime }] = [latencies[index], await inspect(paths[index])];
    tools.push({ ...tool, medianMs, speedup, bytes, floatConvs: runtime.kernels.floatConvs, fidelity: scores[index] });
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

const packages = python ? JSON.parse(execute(python, ['-m', 'pip', 'list', '--format=json']).stdout) : [];
const results = {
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
