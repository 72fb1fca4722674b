import { cpus } from 'node:os';
import { getRuntimeVersion } from '../../backends/runtime/load.js';
import type { Feed, Session } from '../../backends/runtime/session.js';
import { type Device, serializeDevice } from '../../backends/targets/devices.js';
import { CHOICES } from '../../common/api/choices.js';
import type { TuneOptions } from '../../common/api/options.js';
import type { TuneResult } from '../../common/api/results.js';
import type { Job } from '../../common/job.js';
import { recordProfile } from '../../evaluation/speed/profile.js';
import { readModel } from '../../ir/onnx/read.js';
import { startJob } from '../flags.js';
import { checkWritable, writeFilesAtomically } from '../output/write-files.js';
import {
  detectConvFusion,
  detectFloatChannelBlock,
  detectHardSwishFusion,
  detectInt16Saturation,
} from '../tune/detect-cpu-traits.js';
import { fitKernelRates, measureProfilerCorrection } from '../tune/fit-rates.js';
import { createBenchmarkInput, generateKernelBenchmarks, RUNS_PER_BENCHMARK } from '../tune/kernel-benchmarks.js';

const PASSES = 4;
/** On a quiet machine, three trials in four take within this factor of their best time in a second pass. */
const MOST_SPREAD = 1.15;

async function timeTrials(floatBlock: number, job: Job): Promise<string[][]> {
  const trials = [...generateKernelBenchmarks(floatBlock)];
  const graphs = trials.map(({ net, output }) => readModel(net.finish(output)).graph);
  const passes = Array.from({ length: PASSES }, (): string[] => []);
  for (const [pass, profiles] of passes.entries()) {
    for (const [at, trial] of trials.entries()) {
      await job.reportProgress('Timing kernels', pass * trials.length + at, PASSES * trials.length);
      const feed: Feed = { x: { type: 'float32', ...createBenchmarkInput(trial) } };
      const runAll = async (session: Session): Promise<void> => {
        const start = performance.now();
        for (let run = 0; run < RUNS_PER_BENCHMARK && (run < 2 || performance.now() - start < MOST_MS); run++)
          await session.run(feed);
      };
      profiles.push(await recordProfile(graphs[at], {}, runAll));
    }
  }
  return passes;
}

/** A trial runs no further once it has taken this long, so that a slow machine is done in time too. */
const MOST_MS = 40;

/** Times this machine's kernels, for `quantize` to plan by. */
export async function tune(options: TuneOptions = {}): Promise<TuneResult> {
  const job = startJob('tune', options);
  checkWritable([options.output], { modelPaths: [], dataPaths: [] });
  const floatBlock = await detectFloatChannelBlock();
  const storageTypes: Device['storageTypes'] = [];
  for (const type of CHOICES.activationType) if (await detectConvFusion(type)) storageTypes.push(type);
  const { rates, spread } = fitKernelRates(
    await timeTrials(floatBlock, job),
    floatBlock,
    await measureProfilerCorrection(),
  );
  const noisy = spread > MOST_SPREAD;
  if (noisy)
    job.warn(
      `The machine is noisy: timings differ by ${Math.round(100 * (spread - 1))} % between passes. Stop other work, and tune again.`,
    );

  const cpu = `${cpus()[0]?.model ?? 'unknown'} (${process.arch})`;
  const traits = {
    saturates: await detectInt16Saturation(),
    storageTypes,
    floatBlock,
    fusesHardSwish: await detectHardSwishFusion(),
  };
  const device = { cpu, runtime: await getRuntimeVersion(), noisy, ...traits, rates };
  if (options.output)
    await writeFilesAtomically([{ path: options.output, chunks: [Buffer.from(serializeDevice(device))] }], job);
  return { ...device, path: options.output ?? null, warnings: job.warnings };
}
