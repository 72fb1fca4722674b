import { join } from 'node:path';
import { size, times } from '../src/report/format.js';
import { withScratchFolder } from '../src/support/files.js';
import { markdownTable, readManifest, timedQuantize } from './harness.js';

// Where the time to quantize goes, and how it compares with that of another checkout.
// Usage: waiting.ts FOLDER [a,b] [OTHER/bin/kenosis.js] [FOLDER TO KEEP THE FILES IN]

const [manifest, only, other, kept] = process.argv.slice(2);
const STEPS = ['prepare', 'choose', 'calibrate', 'refine', 'check'] as const;

const rows: (string | number)[][] = [
  ['Model', 'Seconds', ...STEPS, 'Sessions', 'Runs', 'Peak memory', 'Sooner', 'Of the memory'],
];
for (const { name, model, calib, options } of readManifest(manifest, only)) {
  await withScratchFolder(async (folder) => {
    const run = (bin?: string): ReturnType<typeof timedQuantize> =>
      timedQuantize(
        model,
        { ...options, calib, output: join(kept ?? folder, `${name}${bin ? '.other' : ''}.onnx`) },
        bin,
      );
    const { result, seconds, peakBytes, log } = run();
    const before = other ? run(other) : undefined;
    const [, sessions, runs] = /(\d+) sessions.* (\d+) runs/.exec(log) ?? [];
    const gains = before ? [times(before.seconds / seconds), (peakBytes / before.peakBytes).toFixed(2)] : ['', ''];
    rows.push([
      name,
      seconds.toFixed(1),
      ...STEPS.map((step) => result.seconds[step].toFixed(1)),
      sessions,
      runs,
      size(peakBytes),
      ...gains,
    ]);
    console.error(rows[rows.length - 1].join('  '));
  });
}
console.log(markdownTable(rows));
