// Compares Kenosis with its peers, which are the other quantizers, on a model of one graph.

import { join } from 'node:path';
import { ignoreRuntimeFailure, type NamedTensors } from '../src/backends/runtime/session.js';
import { DEFAULTS } from '../src/common/api/choices.js';
import type { Fidelity, Latency, Preprocessing } from '../src/common/api/measures.js';
import type { AblatedModel } from '../src/common/api/results.js';
import { describeError, required } from '../src/common/errors.js';
import { Job } from '../src/common/job.js';
import { withData } from '../src/data/open.js';
import { Baseline } from '../src/evaluation/fidelity/baseline.js';
import { findWorstOutput } from '../src/evaluation/fidelity/worst-output.js';
import { timeModels } from '../src/evaluation/speed/latency.js';
import { profileKernels } from '../src/evaluation/speed/profile.js';
import { ablate, inspect, quantize } from '../src/index.js';
import { concatAlongFirstAxis } from '../src/ir/graph/concat.js';
import { readModel } from '../src/ir/onnx/read.js';
import {
  type Entry,
  execute,
  firstFeed,
  here,
  peerPython,
  runKenosis,
  runPeer,
  TIMING,
  type ToolRun,
  writeJob,
} from './harness.js';
import { speedupsOnWeb } from './on-web.js';
import type { Ablation, AblationRow, ModelResults, OpenVinoRow, PeerComparison, ToolRow } from './results.js';

/** Compares the fusion-aware placement with the naive one, for the paper's tables. */
async function runAblation({ model, calib, eval: data, options }: Entry, perTensor: boolean): Promise<Ablation> {
  const result = await ablate(model, { ...options, calib, eval: data, perTensor });
  const row = ({ latency, bytes, nodes, fidelity }: AblatedModel & { fidelity?: Fidelity }): AblationRow => ({
    ...latency,
    bytes,
    nodes,
    fidelity: data && fidelity ? findWorstOutput(fidelity.outputs) : undefined,
  });
  return {
    perTensor,
    pairs: result.fusiblePairs,
    fp32: row(result.fp32),
    fusionAware: row(result.fusionAware),
    naive: row(result.naive),
  };
}

/** Evaluates each quantized file in `paths` against FP32, on the samples in `data`. */
function measureFidelity(
  { model, options, evalSamples }: Entry,
  data: string,
  paths: string[],
): Promise<ToolRow['fidelity'][]> {
  const [reference, ...others] = [model, ...paths].map((path) => readModel(path).graph);
  const limit = evalSamples ?? DEFAULTS.evalSamples;
  return withData(data, reference, { options, limit, modelPath: model, job: new Job() }, async ({ all }) => {
    const baseline = new Baseline({ graph: reference });
    const accumulators = [];
    for (const other of others) accumulators.push(await baseline.compareModel([other], all.subsample(limit)));
    return accumulators.map((metrics) => {
      const { samples, answers, outputs } = metrics.summary();
      return { samples, answers, ...required(findWorstOutput(outputs), 'output') };
    });
  });
}

/** Times the models on one thread, on two, and at a batch of eight if they take one. The first path is the FP32 model's. */
async function measureLatencies(
  paths: string[],
  feed: NamedTensors,
): Promise<[Latency[], Latency[], Latency[] | undefined]> {
  const graphs = paths.map((path) => readModel(path).graph);
  const time = (inputs: NamedTensors, changes: Partial<typeof TIMING>): Promise<Latency[]> =>
    timeModels(
      graphs,
      graphs.map(() => inputs),
      { ...TIMING, ...changes },
      new Job(),
    );
  const batchedFeed = Object.fromEntries(
    Object.entries(feed).map(([name, tensor]) => [name, concatAlongFirstAxis(Array(8).fill(tensor))]),
  );
  return [
    await time(feed, {}),
    await time(feed, { threads: 2, timeLimitMs: 1000 }),
    await ignoreRuntimeFailure(time(batchedFeed, { warmup: 1, timeLimitMs: 1000 })),
  ];
}

/** Quantizes for `--target web`, and compares the result with one peer's file in WebAssembly. */
async function compareOnWeb(
  entry: Entry,
  peer: { tool: string; path: string },
  feed: NamedTensors,
  output: string,
): Promise<PeerComparison['web']> {
  await quantize(entry.model, { ...entry.options, calib: entry.calib, target: 'web', output });
  const [, ours, theirs] = await speedupsOnWeb([entry.model, output, peer.path], feed);
  const scores = entry.eval ? await measureFidelity(entry, entry.eval, [output, peer.path]) : [];
  return [
    { tool: 'kenosis --target web', speedup: ours, sqnr: scores[0]?.sqnr },
    { tool: peer.tool, speedup: theirs, sqnr: scores[1]?.sqnr },
  ];
}

/** Compares the files of `--target openvino`, of the default target and of NNCF, on OpenVINO. */
async function compareOnOpenVino(
  entry: Entry,
  preprocessing: Preprocessing | null,
  folder: string,
): Promise<OpenVinoRow[]> {
  const job = join(folder, 'eval.json');
  const output = join(folder, 'openvino.onnx');
  await quantize(entry.model, { ...entry.options, calib: entry.calib, target: 'openvino', output });
  writeJob(job, entry, preprocessing, entry.eval ?? entry.calib, entry.openvino ?? 0);
  const names = ['openvino', 'kenosis', 'nncf'];
  const { stdout } = execute(peerPython(), [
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

/** Runs Kenosis and each peer, and measures every result that the runtime can run. */
async function compareTools(entry: Entry, peers: readonly string[], folder: string): Promise<PeerComparison> {
  const pathOf = (tool: string): string => join(folder, `${tool.replace(/\W+/g, '-')}.onnx`);
  const ours = runKenosis(entry, pathOf);
  const [{ result }] = ours;
  const job = writeJob(
    join(folder, 'calib.json'),
    entry,
    result.preprocessing,
    entry.calib,
    result.calibration.samples,
  );
  const toolRuns: ToolRun[] = [...ours];
  const failed: string[] = [];
  const feed = await firstFeed(entry, entry.model);
  for (const tool of peers) {
    try {
      const run = runPeer(tool, job, pathOf(tool));
      await timeModels([readModel(run.path).graph], [feed], { ...TIMING, runs: 1 }, new Job());
      toolRuns.push(run);
    } catch (error) {
      console.error(`${entry.name}: ${tool}: ${describeError(error)}`);
      failed.push(tool);
    }
  }
  const paths = toolRuns.map(({ path }) => path);
  const [[fp32, ...latencies], twoThreads, batchOfEight] = await measureLatencies([entry.model, ...paths], feed);
  const scores = entry.eval ? await measureFidelity(entry, entry.eval, paths) : [];
  const tools: ToolRow[] = [];
  for (const [index, { tool, seconds, peakBytes }] of toolRuns.entries()) {
    const { medianMs, speedup } = latencies[index];
    const { runtime, bytes, operators } = await inspect(paths[index]);
    tools.push({
      tool,
      seconds,
      peakBytes,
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
    entry.openvino && toolRuns.some(({ tool }) => tool === 'nncf')
      ? await compareOnOpenVino(entry, result.preprocessing, folder)
      : undefined;
  const { layers, ...profile } = await profileKernels(readModel(paths[0]).graph, feed, new Job());
  const firstPeer = toolRuns.at(ours.length);
  return {
    fp32: { medianMs: fp32.medianMs, bytes: result.source.bytes },
    calibrationSamples: result.calibration.samples,
    tools,
    failed,
    profile,
    openvino,
    web: entry.web && firstPeer ? await compareOnWeb(entry, firstPeer, feed, pathOf('web')) : undefined,
  };
}

/** Quantizes one graph with each tool, and runs the paper's ablation on it. The tools write into `folder`. */
export async function compareFiles(entry: Entry, peers: readonly string[], folder: string): Promise<ModelResults> {
  const compared = await compareTools(entry, peers, folder);
  const ablations = entry.ablation === false ? [] : [await runAblation(entry, true), await runAblation(entry, false)];
  return { name: entry.name, paper: entry.paper, ...compared, ablations };
}
