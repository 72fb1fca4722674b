import { cpSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { describeError } from '../src/common/errors.js';
import { Job } from '../src/common/job.js';
import { sum } from '../src/common/math.js';
import { timeModels } from '../src/evaluation/speed/latency.js';
import { bench, validate } from '../src/index.js';
import { hasKvCache } from '../src/models/protocols/generation/greedy-generator.js';
import { type Model, readFileOrFolder } from '../src/models/read-folder.js';
import { type Entry, firstFeed, type Made, runKenosis, runPeer, TIMING } from './harness.js';
import type { FolderResults, FolderRow } from './results.js';

/** A peer takes one graph at a time, and these peers take no samples. */
function peerFolder(tool: string, source: Model, path: string): Made {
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

async function speedsOf(entry: Entry, { main }: Model, paths: readonly string[]): Promise<Speed[]> {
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

/** A model's folder in each tool's hands. The tools write into `folder`. */
export async function compareFolders(entry: Entry, peers: readonly string[], folder: string): Promise<FolderResults> {
  const source = readFileOrFolder(entry.model);
  const pathOf = (tool: string): string => join(folder, tool.replace(/\W+/g, '-'));
  const rows: (Made & Pick<FolderRow, 'bytes' | 'answers'>)[] = [];
  let samples = 0;
  const judge = async ({ tool, path, seconds, peakBytes }: Made): Promise<void> => {
    const data = entry.eval ?? entry.calib;
    const { fidelity, int8 } = await validate(entry.model, path, { data, samples: entry.judgedOn });
    const { each, uncounted, ...answers } = fidelity.answers;
    samples = fidelity.samples;
    rows.push({ tool, path, seconds, peakBytes, bytes: int8.bytes, answers });
  };

  for (const made of runKenosis(entry, pathOf)) await judge(made);
  const failed: string[] = [];
  for (const tool of peers) {
    try {
      await judge(peerFolder(tool, source, pathOf(tool)));
    } catch (error) {
      console.error(`${entry.name}: ${tool}: ${describeError(error)}`);
      failed.push(tool);
    }
  }
  const paths = rows.map(({ path }) => path);
  const speeds = await speedsOf(entry, source, paths);
  const tools = rows.map(({ path, ...row }, index) => ({ ...row, ...speeds[index] }));
  return { name: entry.name, fp32Bytes: source.bytes, samples, tools, failed };
}
