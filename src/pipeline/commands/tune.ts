/** The `tune` command: fits the cost model, which predicts each kernel's latency, to this machine's CPU. */

import { cpus } from 'node:os';
import { getRuntimeVersion } from '../../backends/runtime/load.js';
import type { NamedTensors, Session } from '../../backends/runtime/session.js';
import { serializeDevice } from '../../backends/targets/devices.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { TuneResult } from '../../common/api/device.js';
import type { TuneOptions } from '../../common/api/options.js';
import type { Job } from '../../common/job.js';
import { recordProfile } from '../../evaluation/speed/profile.js';
import { readModel } from '../../ir/onnx/read.js';
import { startJob } from '../flags.js';
import { checkWritable, writeFilesAtomically } from '../output/write-files.js';
import {
  detectConvOutputMultiple,
  detectFloatChannelBlock,
  detectHardSwishFusion,
  detectInt16Saturation,
  rankActivationTypes,
} from '../tune/detect-cpu-traits.js';
import { fitKernelRates, measureProfilerCorrection } from '../tune/fit-rates.js';
import type { KernelTraits } from '../tune/kernel-benchmarks.js';
import { createBenchmarkInput, generateKernelBenchmarks, MAX_RUNS_PER_BENCHMARK } from '../tune/kernel-benchmarks.js';

/**
 * How many times the whole set of benchmarks is timed. Each such round is a *pass*, and a benchmark's time is taken
 * from its fastest pass.
 */
const PASSES = 4;

/**
 * The machine counts as noisy if the timing *spread* exceeds this. The spread is the 75th percentile, over the
 * benchmarks, of the time in the second-fastest pass divided by that in the fastest. Empirical.
 */
const MAX_TIMING_SPREAD = 1.15;

/** The time after which a benchmark stops repeating in one pass, so that a slow machine also finishes soon. */
const MAX_BENCHMARK_MS = 40;

/** The fewest runs of a benchmark in one pass, however slow it is. The first run has cold caches, so one is not enough. */
const MIN_RUNS_PER_BENCHMARK = 2;

async function runRepeatedly(session: Session, feed: NamedTensors): Promise<void> {
  const start = performance.now();
  for (let run = 0; run < MAX_RUNS_PER_BENCHMARK; run++) {
    if (run >= MIN_RUNS_PER_BENCHMARK && performance.now() - start >= MAX_BENCHMARK_MS) break;
    await session.run(feed);
  }
}

/** Runs every benchmark in each pass. Returns the JSON of ONNX Runtime's profiler, as [pass][benchmark]. */
async function profileBenchmarks(traits: KernelTraits, job: Job): Promise<string[][]> {
  const benchmarks = [...generateKernelBenchmarks(traits)];
  // A benchmark's `net` builds a small model, and `finish` serializes it with `output` as its output.
  const graphs = benchmarks.map(({ net, output }) => readModel(net.finish(output)).graph);
  const profilesByPass = Array.from({ length: PASSES }, (): string[] => []);
  for (const [pass, profiles] of profilesByPass.entries()) {
    for (const [index, benchmark] of benchmarks.entries()) {
      await job.reportProgress('Timing kernels', pass * benchmarks.length + index, PASSES * benchmarks.length);
      const feed: NamedTensors = { x: { type: 'float32', ...createBenchmarkInput(benchmark) } };
      profiles.push(await recordProfile(graphs[index], {}, (session) => runRepeatedly(session, feed)));
    }
  }
  return profilesByPass;
}

/**
 * Times ONNX Runtime's kernels on this machine, and fits a cost model to them. Passing the written file to `quantize`
 * as `device` makes it choose each layer's precision for this CPU.
 *
 * @param options `output` is where to write the device file. Without it, nothing is written.
 * @returns The cost model and the CPU's traits. `noisy` is true if the timings varied too much to trust.
 * @throws {KenosisError} `invalid-option` for a bad option, `cannot-write` if the file cannot be written, and
 *   `aborted` if `signal` fires.
 * @example
 * ```ts
 * await tune({ output: 'server.json' });
 * await quantize('model.onnx', { calib: './images', device: 'server.json', output: 'model.int8.onnx' });
 * ```
 */
export async function tune(options: TuneOptions = {}): Promise<TuneResult> {
  const job = startJob('tune', options);
  checkWritable([options.output], { modelPaths: [], dataPaths: [] });
  const floatBlock = await detectFloatChannelBlock();
  const storageTypes = await rankActivationTypes(job);
  const [activationType = DEFAULTS.activationType] = storageTypes;
  const convOutputMultiple = await detectConvOutputMultiple(activationType, job);
  const kernelTraits = { floatBlock, activationType, convOutputMultiple };
  const profilesByPass = await profileBenchmarks(kernelTraits, job);
  // A kernel's rates are its nanoseconds per call, per multiply-add, and so on. The correction is a factor that removes
  // the profiler's own overhead from the time per call.
  const { rates, spread } = fitKernelRates(profilesByPass, kernelTraits, await measureProfilerCorrection());
  const noisy = spread > MAX_TIMING_SPREAD;
  if (noisy)
    job.warn(
      `The machine is noisy: timings differ by ${Math.round(100 * (spread - 1))}% between passes. Stop other work, and tune again.`,
    );

  const cpu = `${cpus()[0]?.model ?? 'unknown'} (${process.arch})`;
  const traits = {
    // Whether the int8 kernels add pairs of products in a saturating int16, as on x64 without VNNI.
    saturates: await detectInt16Saturation(),
    storageTypes,
    convOutputMultiple,
    floatBlock,
    fusesHardSwish: await detectHardSwishFusion(),
  };
  const device = { cpu, runtime: await getRuntimeVersion(), noisy, ...traits, rates };
  if (options.output)
    await writeFilesAtomically([{ path: options.output, chunks: [Buffer.from(serializeDevice(device))] }], job);
  return { ...device, path: options.output ?? null, warnings: job.warnings };
}
