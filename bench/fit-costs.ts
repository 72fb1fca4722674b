// Fits a target's table of costs to small kernels: fit-costs.ts cpu|web. It rewrites the table in src/targets/.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { readModel } from '../src/onnx/read.js';
import { percent } from '../src/report/format.js';
import { type Feed, withSession } from '../src/runtime/session.js';
import { withScratchFolder } from '../src/support/files.js';
import { quantile, sum } from '../src/support/math.js';
import { KERNELS, unitsOf } from '../src/targets/costs.js';
import { execute, here } from './harness.js';
import { FLOAT_BLOCKS, inputOf, kernelTrials, RUNS } from './kernel-trials.js';

const PASSES = 2;
const target = process.argv[2] === 'web' ? 'web' : 'cpu';

/** The runtime's profile of each trial. */
async function traceNative(): Promise<string[]> {
  const profiles: string[] = [];
  for (const trial of kernelTrials(FLOAT_BLOCKS.cpu)) {
    await withScratchFolder(async (folder) => {
      const { graph } = readModel(trial.net.finish(trial.output));
      await withSession(graph, { threads: 1, profilePrefix: join(folder, 'profile') }, async (session) => {
        const feed: Feed = { x: { type: 'float32', ...inputOf(trial) } };
        for (let run = 0; run < RUNS; run++) await session.run(feed);
        session.endProfiling();
      });
      profiles.push(readFileSync(join(folder, readdirSync(folder)[0]), 'utf8'));
    });
  }
  return profiles;
}

/** Through a file, since the runtime drops what a full pipe does not take. */
function traceWeb(): Promise<string[]> {
  return withScratchFolder(async (folder) => {
    const path = join(folder, 'profiles');
    execute('sh', ['-c', '"$@" > "$0"', path, process.execPath, ...process.execArgv, here('trace-web.ts')]);
    return readFileSync(path, 'utf8').split(/^\]$/m);
  });
}

/** The fastest run of each node that matches, summed. */
function nanosecondsIn(profile: string, operators: RegExp): number {
  const fastest = new Map<string, number>();
  for (const line of profile.split('\n').filter((text) => text.includes('_kernel_time'))) {
    const { name, dur, args } = JSON.parse(line.replace(/,\s*$/, ''));
    if (operators.test(args.op_name)) fastest.set(name, Math.min(dur, fastest.get(name) ?? Infinity));
  }
  return 1000 * sum([...fastest.values()]);
}

/** Non-negative rates with the least relative error, one rate at a time. */
function fit(points: { units: number[]; time: number }[]): number[] {
  const rows = points.filter(({ time }) => time > 0).map(({ units, time }) => units.map((count) => count / time));
  const rates = unitsOf({ values: 0 }).map(() => 0);
  for (let step = 0; step < 20_000; step++) {
    const at = step % rates.length;
    const slope = sum(rows.map((row) => row[at] * (1 - sum(row.map((share, i) => share * rates[i])))));
    rates[at] = Math.max(0, rates[at] + slope / (sum(rows.map((row) => row[at] ** 2)) || 1));
  }
  return rates.map((rate) => Number(Number(rate.toFixed(6)).toPrecision(3)));
}

// The machine's speed drifts, so each kernel is timed in several passes and its fastest counts.
const passes: string[][] = [];
while (passes.length < PASSES) passes.push(await (target === 'web' ? traceWeb() : traceNative()));
const points = Array.from(kernelTrials(FLOAT_BLOCKS[target]), ({ kernel, work, operators }, index) => ({
  kernel,
  units: unitsOf(work),
  time: Math.min(...passes.map((profiles) => nanosecondsIn(profiles[index], operators))),
}));

const rows = KERNELS.map((kernel) => {
  const own = points.filter((point) => point.kernel === kernel && point.time);
  const rates = fit(own);
  const errors = own.map(({ units, time }) => Math.abs(sum(units.map((count, i) => count * rates[i])) / time - 1));
  console.error(
    `${kernel}: ${own.length} trials${own.length ? `, median error ${percent(100 * quantile(errors, 0.5))}` : ''}`,
  );
  return `    ${kernel}: [${rates.join(', ')}],`;
});
writeFileSync(
  here(`../src/targets/${target}-costs.ts`),
  `import type { CostTable } from './costs.js';

/** Written by bench/fit-costs.ts, on one thread of an ${cpus()[0].model}. */
export const ${target.toUpperCase()}_COSTS: CostTable = {
  floatBlock: ${FLOAT_BLOCKS[target]},
  rates: {
${rows.join('\n')}
  },
};
`,
);
