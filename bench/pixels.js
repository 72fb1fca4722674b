// How far our decoding and resizing are from Pillow's: in 8-bit levels, and at the FP32 model's output.
import { join } from 'node:path';
import { withData } from '../dist/data/open.js';
import { withScratchFolder } from '../dist/files.js';
import { Job } from '../dist/job.js';
import { Tally } from '../dist/measure/fidelity.js';
import { readModel } from '../dist/onnx/read.js';
import { withSession } from '../dist/runtime/session.js';
import { execute, here, peerPython, readManifest, writeJob } from './harness.js';

const COUNT = 100;

async function compare(graph, ours, pillow, std) {
  const [tally, theirs, { name }] = [new Tally(), pillow.stream(''), graph.inputs[0]];
  let [total, largest, count] = [0, 0, 0];
  await withSession(graph, {}, async (session) => {
    for await (const sample of ours.stream('')) {
      const { feed } = (await theirs.next()).value;
      tally.add(sample, await session.run(feed), await session.run(sample.feed));
      for (const [i, value] of feed[name].data.entries()) {
        const levels = Math.abs(value - sample.feed[name].data[i]) * 255 * Math.max(...std);
        [total, largest, count] = [total + levels, Math.max(largest, levels), count + 1];
      }
    }
  });
  const [{ cosine, worstCosine }] = tally.summary().outputs;
  return `mean ${(total / count).toFixed(4)} and at most ${largest.toFixed(0)} levels; cosine ${cosine.toFixed(6)}, worst ${worstCosine.toFixed(6)}`;
}

for (const entry of readManifest(process.argv[2], process.argv[3])) {
  const [{ graph }, settings] = [readModel(entry.model), { options: entry.options, limit: COUNT, job: new Job() }];
  const line = await withScratchFolder((folder) =>
    withData(entry.calib, graph, settings, ({ all, preprocessing }) => {
      const [job, stack] = [
        writeJob(join(folder, 'job.json'), entry, preprocessing, entry.calib, COUNT),
        join(folder, 'pillow.npy'),
      ];
      execute(peerPython(), ['-B', here('pillow_feeds.py'), job, stack]);
      return withData(stack, graph, settings, (pillow) =>
        compare(graph, all.take(COUNT), pillow.all, preprocessing.std),
      );
    }),
  );
  console.log(`${entry.name}: ${line}`);
}
