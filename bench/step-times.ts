// Measures the time of each step of `quantize`, and compares the total with another checkout's.
// Usage: step-times.ts FOLDER [a,b] [OTHER/bin/kenosis.js] [FOLDER TO KEEP THE FILES IN]

import { join } from 'node:path';
import { withScratchFolder } from '../src/common/files.js';
import { formatBytes, formatRatio } from '../src/common/format.js';
import { sum } from '../src/common/math.js';
import { BIN, type Entry, markdownTable, readManifest, timedQuantize } from './harness.js';

const [manifest, only, other, kept] = process.argv.slice(2);
const STEPS = ['prepare', 'choose', 'calibrate', 'refine', 'check'] as const;

/** Other work only ever adds time, so the checkouts take turns and the fastest run of each counts. */
const ROUNDS = { most: 3, withinSeconds: 100 };

type Timed = ReturnType<typeof timedQuantize>;

function fastestRuns({ name, model, calib, options }: Entry, folder: string): Timed[] {
  const bins = other ? [BIN, other] : [BIN];
  const runs = bins.map((): Timed[] => []);
  const spent = (): number => sum(runs.flat().map(({ seconds }) => seconds));
  for (let round = 0; round < ROUNDS.most && spent() < ROUNDS.withinSeconds; round++) {
    for (const [index, bin] of bins.entries()) {
      const output = join(folder, `${name}${index ? '.other' : ''}.onnx`);
      runs[index].push(timedQuantize(model, { ...options, calib, output }, bin));
    }
  }
  return runs.map((checkoutRuns) => checkoutRuns.toSorted((a, b) => a.seconds - b.seconds)[0]);
}

const rows: (string | number)[][] = [
  ['Model', 'Seconds', ...STEPS, 'Sessions', 'Runs', 'Peak memory', ...(other ? ['Speed-up', 'Memory ratio'] : [])],
];
for (const entry of readManifest(manifest, only)) {
  const [now, before] = await withScratchFolder(async (folder) => fastestRuns(entry, kept ?? folder));
  const { result, seconds, peakBytes, log } = now;
  const [, sessions = '–', runs = '–'] = /(\d+) sessions.* (\d+) runs/.exec(log) ?? [];
  rows.push([
    entry.name,
    seconds.toFixed(1),
    ...STEPS.map((step) => result.seconds[step].toFixed(1)),
    sessions,
    runs,
    formatBytes(peakBytes),
    ...(before ? [formatRatio(before.seconds / seconds), (peakBytes / before.peakBytes).toFixed(2)] : []),
  ]);
  console.error(rows[rows.length - 1].join('  '));
}
console.log(markdownTable(rows));
