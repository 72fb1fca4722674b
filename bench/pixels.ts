// Measures how far our image decoding and resizing are from Pillow's: in 8-bit levels, and at the FP32 model's output.
// Usage: pixels.ts FOLDER [a,b]

import { join } from 'node:path';
import { withSession } from '../src/backends/runtime/session.js';
import { withScratchFolder } from '../src/common/files.js';
import { Job } from '../src/common/job.js';
import type { Dataset, Sample } from '../src/data/dataset.js';
import { withData } from '../src/data/open.js';
import { MetricAccumulator } from '../src/evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../src/ir/graph/graph.js';
import { asFloats } from '../src/ir/graph/tensor.js';
import { readModel } from '../src/ir/onnx/read.js';
import { execute, here, peerPython, readManifest, writeJob } from './harness.js';

const COUNT = 100;

async function compare(graph: Graph, ours: Dataset, pillow: Dataset, std: number[]): Promise<string> {
  const metrics = new MetricAccumulator();
  const theirs = pillow.stream('');
  const { name } = graph.inputs[0];
  let total = 0;
  let largest = 0;
  let count = 0;
  await withSession(graph, {}, async (session) => {
    for await (const sample of ours.stream('')) {
      const { feed }: Sample = (await theirs.next()).value;
      metrics.add(sample, await session.run(feed), await session.run(sample.feed));
      for (const [i, value] of asFloats(feed[name]).entries()) {
        const levels = Math.abs(value - Number(sample.feed[name].data[i])) * 255 * Math.max(...std);
        total += levels;
        largest = Math.max(largest, levels);
        count++;
      }
    }
  });
  const [{ cosine, worstCosine }] = metrics.summary().outputs;
  return `mean ${(total / count).toFixed(4)} and at most ${largest.toFixed(0)} levels; cosine ${cosine.toFixed(6)}, worst ${worstCosine.toFixed(6)}`;
}

for (const entry of readManifest(process.argv[2], process.argv[3])) {
  const { graph } = readModel(entry.model);
  const settings = { options: entry.options, limit: COUNT, job: new Job() };
  const line = await withScratchFolder((folder) =>
    withData(entry.calib, graph, settings, ({ all, preparation: { preprocessing } }) => {
      const job = writeJob(join(folder, 'job.json'), entry, preprocessing, entry.calib, COUNT);
      const stack = join(folder, 'pillow.npy');
      execute(peerPython(), ['-B', here('pillow_feeds.py'), job, stack]);
      return withData(stack, graph, settings, (pillow) =>
        compare(graph, all.subsample(COUNT), pillow.all, preprocessing?.std ?? []),
      );
    }),
  );
  console.log(`${entry.name}: ${line}`);
}
