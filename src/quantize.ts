import type { MeasuredOn } from './data/divide.js';
import { Job } from './job.js';
import { compareModels, type Fidelity } from './measure/fidelity.js';
import { type Kernels, kernelsOf } from './measure/kernels.js';
import { ROUGH_TIMING, timeModels } from './measure/latency.js';
import { largestCost, profileOf } from './measure/profile.js';
import { type ModelSource, readModel } from './onnx/read.js';
import { checkOptions, type QuantizationOptions } from './options.js';
import { checkWritable, packageModel, writeAll } from './output.js';
import { type RunSummary, withQuantized } from './pipeline.js';
import { gatherEvidence } from './report/evidence.js';
import { quantizePage } from './report/pages.js';
import { verify, warnOfUnfused } from './verify.js';

export interface QuantizeOptions extends QuantizationOptions {
  /** Where to write the model. Without it, nothing is written and the result has the model's bytes. */
  output?: string;
}

export interface QuantizeResult extends RunSummary {
  source: { path: string | null; bytes: number };
  output: { path: string | null; bytes: number };
  kernels: Kernels;
  fidelity: Fidelity & { on: MeasuredOn };
  /** On one thread of this machine. `slowerBecause` is null unless the speed-up is below 1. */
  speed: { fp32Ms: number; int8Ms: number; speedup: number; slowerBecause: string | null };
  /** Only when no output path was given. */
  model?: Uint8Array;
}

/** The closing check runs on at most this many samples, unless the caller chose some or set a budget. */
const CHECK_SAMPLES = { default: 50, fast: 8 };

export async function quantize(source: ModelSource, options: QuantizeOptions): Promise<QuantizeResult> {
  checkOptions(options, 'calib');
  const [job, file, { output, report }] = [new Job(options), readModel(source), options];
  checkWritable([output, output && `${output}.data`, report], file.paths);
  const naive = options.placement === 'naive';

  return withQuantized(file, { options, naive, job }, async (quantized) => {
    const [model, { feed, judged }] = [quantized.build(naive), quantized];
    const whole = judged.on === 'eval' || quantized.summary().budget;
    const data = whole ? judged.data : judged.data.take(CHECK_SAMPLES[options.effort ?? 'default']);
    const [tally] = await compareModels(file.graph, [model], data);
    const kernels = await kernelsOf(model);
    const [fp32, int8] = await timeModels([file.graph, model], [feed, feed], ROUGH_TIMING, job);
    verify(file.name, { tally, speedup: int8.speedup, summary: quantized.summary() }, job);
    await warnOfUnfused(model, kernels, quantized.summary(), job);
    const slowerBecause = int8.speedup < 1 ? largestCost(await profileOf(model, feed, job)) : null;

    const stored = packageModel(model, output, options.externalData);
    const result: QuantizeResult = {
      source: { path: file.paths[0] ?? null, bytes: file.bytes },
      output: { path: output ?? null, bytes: stored.bytes },
      kernels,
      fidelity: { on: judged.on, ...tally.summary() },
      speed: { fp32Ms: fp32.medianMs, int8Ms: fp32.medianMs / int8.speedup, speedup: int8.speedup, slowerBecause },
      ...quantized.summary(),
    };
    if (report) {
      const evidence = await gatherEvidence(file.graph, model, data, tally, await quantized.ranking());
      stored.files.push({ path: report, parts: [quantizePage(result, evidence)] });
    }
    await writeAll(stored.files, job);
    return stored.model ? { ...result, model: stored.model } : result;
  });
}
