// Measures the time and memory that quantizing takes, at each effort and on a larger calibration set.
// Usage: cost.ts FOLDER [a,b]

import { join } from 'node:path';
import type { QuantizeOptions } from '../src/common/api/options.js';
import { withScratchFolder } from '../src/common/files.js';
import { formatBytes } from '../src/common/format.js';
import { markdownTable, readManifest, timedQuantize } from './harness.js';

const rows: (string | number)[][] = [['Model', 'Effort', 'Images', 'Time', 'Peak memory']];
for (const { name, model, calib, eval: largerSet, options } of readManifest(process.argv[2], process.argv[3])) {
  const runs: QuantizeOptions[] = [
    { calib, effort: 'fast' },
    { calib, effort: 'default' },
    ...(largerSet ? [{ calib: largerSet, effort: 'default' as const, samples: 1000 }] : []),
  ];
  for (const run of runs) {
    const { result, seconds, peakBytes } = await withScratchFolder(async (folder) =>
      timedQuantize(model, { ...options, ...run, output: join(folder, 'int8.onnx') }),
    );
    rows.push([
      name,
      String(run.effort),
      result.calibration.samples,
      `${seconds.toFixed(1)} s`,
      formatBytes(peakBytes),
    ]);
  }
}
console.log(markdownTable(rows));
