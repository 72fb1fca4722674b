/**
 * Fits the cost model to measured kernel times.
 *
 * The cost model predicts a kernel's time as a linear function of its *work units*: one call, the values that it writes,
 * its multiply-accumulates, and so on. The coefficients are the kernel's *rates*, in nanoseconds per unit.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { type CostModel, KERNELS, type Kernel, listWorkUnits } from '../../backends/targets/costs.js';
import { VNNI_COSTS } from '../../backends/targets/vnni-costs.js';
import { Job } from '../../common/job.js';
import { quantile, sum } from '../../common/math.js';
import { timeCalls, timeModels } from '../../evaluation/speed/latency.js';
import { parseKernelEvents, recordProfile } from '../../evaluation/speed/profile.js';
import type { Value } from '../../ir/graph/node.js';
import type { KernelTraits } from './kernel-benchmarks.js';
import { generateKernelBenchmarks } from './kernel-benchmarks.js';
import { NetworkBuilder } from './network-builder.js';

/**
 * Benchmarks faster than this are left out of the noise estimate, since the profiler reports only whole microseconds.
 */
const MIN_NOISE_CHECK_NS = 50_000;

/** The number of coordinate-descent steps in one fit. Each step updates one rate. */
const FIT_STEPS = 5000;

/** The length of the chain of tiny Convs on which the profiler's overhead is measured. */
const OVERHEAD_CHAIN_LENGTH = 200;

/** One benchmark's work units and its measured time. */
interface Measurement {
  workUnits: number[];
  nanoseconds: number;
}

/** Sums the fastest run of each node whose operator matches, in nanoseconds. `profile` is the JSON of ONNX Runtime's profiler. */
function sumFastestNodeTimes(profile: string, operators: RegExp): number {
  const fastestMicroseconds = new Map<string, number>();
  for (const { name, dur: microseconds, args } of parseKernelEvents(profile))
    if (operators.test(args?.op_name ?? ''))
      fastestMicroseconds.set(name, Math.min(microseconds, fastestMicroseconds.get(name) ?? Infinity));
  return 1000 * sum([...fastestMicroseconds.values()]);
}

/** Fits one kernel's rates by non-negative least squares on the relative error, with cyclic coordinate descent. */
function fitRates(measurements: Measurement[], profilerCorrection: number): number[] {
  // Each row is one benchmark's work units divided by its measured time, so a perfect fit has row · rates = 1.
  const rows = measurements
    .filter(({ nanoseconds }) => nanoseconds > 0)
    .map(({ workUnits, nanoseconds }) => workUnits.map((count) => count / nanoseconds));
  // There is one rate for each kind of work unit, and all start at 0.
  const rates = listWorkUnits({ outputValues: 0 }).map(() => 0);
  const computeResidual = (row: number[]): number => 1 - sum(row.map((entry, unit) => entry * rates[unit]));
  for (let step = 0; step < FIT_STEPS; step++) {
    const unit = step % rates.length;
    const correlation = sum(rows.map((row) => row[unit] * computeResidual(row)));
    const squaredNorm = sum(rows.map((row) => row[unit] ** 2)) || 1;
    rates[unit] = Math.max(0, rates[unit] + correlation / squaredNorm);
  }
  // The first rate is the fixed time of a call, which the profiler inflates.
  rates[0] *= profilerCorrection;
  return rates.map((rate) => Number(Number(rate.toFixed(6)).toPrecision(3)));
}

/**
 * Measures the ratio of a tiny kernel's real time to its profiled time, which is at most 1.
 * The profiler adds overhead to each call, and this factor removes it from the fitted time of a call.
 */
export async function measureProfilerCorrection(): Promise<number> {
  const net = new NetworkBuilder([1, 16, 1, 1]);
  let output: Value = net.input;
  for (let i = 0; i < OVERHEAD_CHAIN_LENGTH; i++) output = net.conv(output, { inputChannels: 16, outputChannels: 16 });
  net.graph.addOutput(output);
  const feed: NamedTensors = { x: { type: 'float32', dims: [1, 16, 1, 1], data: new Float32Array(16) } };
  const timing = { threads: 1, warmup: 3, runs: 40 };
  const [{ p10Ms }] = await timeModels([net.graph], [feed], timing, new Job());
  const profile = await recordProfile(net.graph, {}, (session) =>
    timeCalls([() => session.run(feed)], timing, new Job()),
  );
  return Math.min(1, (1e6 * p10Ms) / sumFastestNodeTimes(profile, /./));
}

/**
 * Fits the rates of every kernel.
 *
 * @param profilesByPass For each of at least two passes over all benchmarks, the profiler's JSON
 *   for each benchmark of `generateKernelBenchmarks`.
 * @param traits The traits with which those benchmarks were generated.
 * @param profilerCorrection The result of `measureProfilerCorrection`.
 * @returns The rates, and as `spread` the timing noise: the 75th percentile, over the benchmarks above
 * `MIN_NOISE_CHECK_NS`, of the ratio of second-best time to best time.
 */
export function fitKernelRates(
  profilesByPass: readonly string[][],
  traits: KernelTraits,
  profilerCorrection = 1,
): { rates: CostModel['rates']; spread: number } {
  const measurements = Array.from(generateKernelBenchmarks(traits), ({ kernel, work, operators }, index) => {
    // The machine's speed drifts, so the fastest pass counts.
    const [nanoseconds, secondBestNanoseconds] = profilesByPass
      .map((profiles) => sumFastestNodeTimes(profiles[index], operators))
      .sort((a, b) => a - b);
    return { kernel, workUnits: listWorkUnits(work), nanoseconds, secondBestNanoseconds };
  });
  // Every entry is overwritten. The built-in cost model only supplies the keys.
  const rates: CostModel['rates'] = { ...VNNI_COSTS.rates };
  const selectMeasurements = (kernel: Kernel): Measurement[] =>
    measurements.filter((measurement) => measurement.kernel === kernel);
  for (const kernel of KERNELS) rates[kernel] = fitRates(selectMeasurements(kernel), profilerCorrection);
  const secondBestRatios = measurements
    .filter(({ nanoseconds }) => nanoseconds > MIN_NOISE_CHECK_NS)
    .map(({ nanoseconds, secondBestNanoseconds }) => secondBestNanoseconds / nanoseconds);
  return { rates, spread: quantile(secondBestRatios, 0.75) };
}
