// Compares Kenosis with its peers, which are the other quantizers, on a model's folder of one or more graphs.

import { cpSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { describeError } from '../src/common/errors.js';
import { Job } from '../src/common/job.js';
import { sum } from '../src/common/math.js';
import { timeModels } from '../src/evaluation/speed/latency.js';
import { bench, validate } from '../src/index.js';
import { hasKvCache } from '../src/models/protocols/generation/greedy-generator.js';
import { type Model, readFileOrFolder } from '../src/models/read-folder.js';
import { type Entry, firstFeed, runKenosis, runPeer, TIMING, type ToolRun } from './harness.js';
import type { FolderResults, FolderRow } from './results.js';

/** Quantizes a folder with a peer, one graph at a time. The peers that suit folders take no samples. */
function runPeerOnFolder(tool: string, source: Model, path: string): ToolRun {
  cpSync(source.name, path, { recursive: true, dereference: true, filter: (file) => !/\.onnx(_data)?$/.test(file) });
  const job = `${path}.json`;
  const costs = source.parts.map((file) => {
    writeFileSync(job, JSON.stringify({ model: file.path }));
    return runPeer(tool, job, join(path, relative(source.name, file.paths[0])));
  });
  const seconds = sum(costs.map((cost) => cost.seconds));
  return { tool, path, seconds, peakBytes: Math.max(...costs.map((cost) => cost.peakBytes)) };
}

type Speed = Pick<FolderRow, 'speedup' | 'promptSpeedup'>;

/** Returns the speed-up over FP32 of each folder in `paths`. */
async function measureSpeedups(entry: Entry, { main }: Model, paths: readonly string[]): Promise<Speed[]> {
  const all = [entry.model, ...paths];
  if (hasKvCache(main.graph)) {
    const { models } = await bench(all, { threads: TIMING.threads, warmup: 1, runs: 12 });
    return models.slice(1).map(({ speedup, prompt }) => ({ speedup, promptSpeedup: prompt?.speedup }));
  }
  const feed = await firstFeed(entry, main.paths[0]);
  const graphs = all.map((path) => readFileOrFolder(path).main.graph);
  const latencies = await timeModels(graphs, Array(all.length).fill(feed), TIMING, new Job());
  return latencies.slice(1).map(({ speedup }) => ({ speedup }));
}

/** Quantizes a model's folder with each tool, and measures the results. The tools write into `folder`. */
export async function compareFolders(entry: Entry, peers: readonly string[], folder: string): Promise<FolderResults> {
  const source = readFileOrFolder(entry.model);
  const pathOf = (tool: string): string => join(folder, tool.replace(/\W+/g, '-'));
  const rows: (ToolRun & Pick<FolderRow, 'bytes' | 'answers'>)[] = [];
  let samples = 0;
  const evaluate = async ({ tool, path, seconds, peakBytes }: ToolRun): Promise<void> => {
    const data = entry.eval ?? entry.calib;
    const { fidelity, int8 } = await validate(entry.model, path, { data, samples: entry.evalSamples });
    const { each, uncounted, ...answers } = fidelity.answers;
    samples = fidelity.samples;
    rows.push({ tool, path, seconds, peakBytes, bytes: int8.bytes, answers });
  };

  for (const run of runKenosis(entry, pathOf)) await evaluate(run);
  const failed: string[] = [];
  for (const tool of peers) {
    try {
      await evaluate(runPeerOnFolder(tool, source, pathOf(tool)));
    } catch (error) {
      console.error(`${entry.name}: ${tool}: ${describeError(error)}`);
      failed.push(tool);
    }
  }
  const paths = rows.map(({ path }) => path);
  const speeds = await measureSpeedups(entry, source, paths);
  const tools = rows.map(({ path, ...row }, index) => ({ ...row, ...speeds[index] }));
  return { name: entry.name, fp32Bytes: source.bytes, samples, tools, failed };
}
