// Measures what each rewrite gains. Each is left out in turn, until some model of the manifest shows that it is worthwhile.
// Usage: rewrites.ts FOLDER [a,b]

import { required } from '../src/common/errors.js';
import { Job } from '../src/common/job.js';
import { findWorstOutput } from '../src/evaluation/fidelity/worst-output.js';
import { timeModels } from '../src/evaluation/speed/latency.js';
import { quantize } from '../src/index.js';
import { readModel } from '../src/ir/onnx/read.js';
import { type Entry, firstFeed, markdownTable, readManifest } from './harness.js';

/** A rewrite is worthwhile if it gives this speed-up, or this many decibels of SQNR. */
const MIN_BENEFIT = { speedup: 1.03, decibels: 0.5 };
const TIMING = { threads: 1, warmup: 3, runs: 200, timeLimitMs: 1500 };

interface Benefit {
  model: string;
  speedup: number;
  decibels: number;
}

/** Returns the larger of the two benefits, as a multiple of `MIN_BENEFIT`. */
const scoreBenefit = ({ speedup, decibels }: Benefit): number =>
  Math.max(Math.log(speedup) / Math.log(MIN_BENEFIT.speedup), decibels / MIN_BENEFIT.decibels);

async function quantizeWithout({ model, calib, options }: Entry, skipRewrite: string[]) {
  const { fidelity, rewrites, model: bytes } = await quantize(model, { ...options, calib, skipRewrite });
  const sqnr = findWorstOutput(fidelity.outputs)?.sqnr ?? 0;
  return { graph: readModel(required(bytes, 'model')).graph, sqnr, rewrites };
}

const best = new Map<string, Benefit>();
for (const entry of readManifest(process.argv[2], process.argv[3])) {
  const withAll = await quantizeWithout(entry, []);
  const feed = await firstFeed(entry, entry.model);
  for (const { name } of withAll.rewrites) {
    const before = best.get(name);
    if (before && scoreBenefit(before) >= 1) continue;
    const without = await quantizeWithout(entry, [name]);
    const [, { speedup }] = await timeModels([without.graph, withAll.graph], [feed, feed], TIMING, new Job());
    const benefit = { model: entry.name, speedup, decibels: withAll.sqnr - without.sqnr };
    console.error(`${name} on ${entry.name}: ${speedup.toFixed(3)}×, ${benefit.decibels.toFixed(2)} dB`);
    if (!before || scoreBenefit(benefit) > scoreBenefit(before)) best.set(name, benefit);
  }
}

const rows = [...best]
  .sort(([, a], [, b]) => scoreBenefit(a) - scoreBenefit(b))
  .map(([name, { model, speedup, decibels }]) => [name, model, `${speedup.toFixed(2)}×`, `${decibels.toFixed(1)} dB`]);
console.log(markdownTable([['Rewrite', 'Model', 'Speed', 'SQNR'], ...rows]));
