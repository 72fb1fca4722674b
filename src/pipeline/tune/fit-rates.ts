import type { Feed } from '../../backends/runtime/session.js';
import { type CostModel, KERNELS, type Kernel, listWorkUnits } from '../../backends/targets/costs.js';
import { VNNI_COSTS } from '../../backends/targets/vnni-costs.js';
import { Job } from '../../common/job.js';
import { quantile, sum } from '../../common/math.js';
import { timeCalls, timeModels } from '../../evaluation/speed/latency.js';
import { parseKernelEvents, recordProfile } from '../../evaluation/speed/profile.js';
import type { Value } from '../../ir/graph/node.js';
import { generateKernelBenchmarks } from './kernel-benchmarks.js';
import { NetworkBuilder } from './network-builder.js';

/** In nanoseconds. The profile counts whole microseconds, so a shorter time cannot show noise. */
const LEAST_TELLING = 50_000;

/** The fastest run of each node that matches, summed. */
function nanosecondsIn(profile: string, operators: RegExp): number {
  const fastest = new Map<string, number>();
  for (const { name, dur, args } of parseKernelEvents(profile))
    if (operators.test(args?.op_name ?? '')) fastest.set(name, Math.min(dur, fastest.get(name) ?? Infinity));
  return 1000 * sum([...fastest.values()]);
}

/** Non-negative rates with the least relative error, one rate at a time. */
function fit(points: { units: number[]; time: number }[], callShare: number): number[] {
  const rows = points.filter(({ time }) => time > 0).map(({ units, time }) => units.map((count) => count / time));
  const rates = listWorkUnits({ values: 0 }).map(() => 0);
  for (let step = 0; step < 5000; step++) {
    const at = step % rates.length;
    const slope = sum(rows.map((row) => row[at] * (1 - sum(row.map((share, i) => share * rates[i])))));
    rates[at] = Math.max(0, rates[at] + slope / (sum(rows.map((row) => row[at] ** 2)) || 1));
  }
  rates[0] *= callShare;
  return rates.map((rate) => Number(Number(rate.toFixed(6)).toPrecision(3)));
}

/** A profile adds its own work to each call. This is the share of a tiny kernel's time in one that is real. */
export async function measureProfilerCorrection(): Promise<number> {
  const net = new NetworkBuilder([1, 16, 1, 1]);
  net.graph.addOutput(
    Array.from({ length: 200 }).reduce<Value>((x) => net.conv(x, { inputChannels: 16, outputChannels: 16 }), net.input),
  );
  const feed: Feed = { x: { type: 'float32', dims: [1, 16, 1, 1], data: new Float32Array(16) } };
  const timing = { threads: 1, warmup: 3, runs: 40 };
  const [{ p10Ms }] = await timeModels([net.graph], [feed], timing, new Job());
  const profile = await recordProfile(net.graph, {}, (session) =>
    timeCalls([() => session.run(feed)], timing, new Job()),
  );
  return Math.min(1, (1e6 * p10Ms) / nanosecondsIn(profile, /./));
}

/** The rates of every kernel, from some passes of the runtime's profiles over all the trials. */
export function fitKernelRates(
  passes: readonly string[][],
  floatBlock: number,
  callShare = 1,
): { rates: CostModel['rates']; spread: number } {
  const points = Array.from(generateKernelBenchmarks(floatBlock), ({ kernel, work, operators }, index) => {
    const [time, next] = passes.map((profiles) => nanosecondsIn(profiles[index], operators)).sort((a, b) => a - b);
    // The machine's speed drifts, so the fastest pass counts.
    return { kernel, units: listWorkUnits(work), time, next };
  });
  const rates: CostModel['rates'] = { ...VNNI_COSTS.rates };
  const pointsOf = (kernel: Kernel): typeof points => points.filter((point) => point.kernel === kernel);
  for (const kernel of KERNELS) rates[kernel] = fit(pointsOf(kernel), callShare);
  const spreads = points.filter(({ time }) => time > LEAST_TELLING).map(({ time, next }) => next / time);
  return { rates, spread: quantile(spreads, 0.75) };
}
