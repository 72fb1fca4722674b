// What each rewrite is worth: each one is left out in turn, until some model of the manifest shows that it pays.

import { required } from '../src/common/errors.js';
import { Job } from '../src/common/job.js';
import { findWorstOutput } from '../src/evaluation/fidelity/worst-output.js';
import { timeModels } from '../src/evaluation/speed/latency.js';
import { quantize } from '../src/index.js';
import { readModel } from '../src/ir/onnx/read.js';
import { type Entry, firstFeed, markdownTable, readManifest } from './harness.js';

/** A rewrite pays where it gains this factor in time, or this many decibels. */
const PAYS = { speedup: 1.03, decibels: 0.5 };
const TIMING = { threads: 1, warmup: 3, runs: 200, timeLimitMs: 1500 };

interface Gain {
  model: string;
  speedup: number;
  decibels: number;
}

const worthOf = ({ speedup, decibels }: Gain): number =>
  Math.max(Math.log(speedup) / Math.log(PAYS.speedup), decibels / PAYS.decibels);

async function resultOf({ model, calib, options }: Entry, skipRewrite: string[]) {
  const { fidelity, rewrites, model: bytes } = await quantize(model, { ...options, calib, skipRewrite });
  const sqnr = findWorstOutput(fidelity.outputs)?.sqnr ?? 0;
  return { graph: readModel(required(bytes, 'model')).graph, sqnr, rewrites };
}

const best = new Map<string, Gain>();
for (const entry of readManifest(process.argv[2], process.argv[3])) {
  const whole = await resultOf(entry, []);
  const feed = await firstFeed(entry, entry.model);
  for (const { name } of whole.rewrites) {
    const before = best.get(name);
    if (before && worthOf(before) >= 1) continue;
    const without = await resultOf(entry, [name]);
    const [, { speedup }] = await timeModels([without.graph, whole.graph], [feed, feed], TIMING, new Job());
    const gain = { model: entry.name, speedup, decibels: whole.sqnr - without.sqnr };
    console.error(`${name} on ${entry.name}: ${speedup.toFixed(3)}×, ${gain.decibels.toFixed(2)} dB`);
    if (!before || worthOf(gain) > worthOf(before)) best.set(name, gain);
  }
}

const rows = [...best]
  .sort(([, a], [, b]) => worthOf(a) - worthOf(b))
  .map(([name, { model, speedup, decibels }]) => [name, model, `${speedup.toFixed(2)}×`, `${decibels.toFixed(1)} dB`]);
console.log(markdownTable([['Rewrite', 'Model', 'Speed', 'SQNR'], ...rows]));
