// Compares quantizing with a device's cost model, from `kenosis tune`, against quantizing with the default one.

import type { NamedTensors } from '../src/backends/runtime/session.js';
import { required } from '../src/common/errors.js';
import { formatRatio } from '../src/common/format.js';
import { Job } from '../src/common/job.js';
import { MIN_SPEEDUP_WITHOUT_SLOWDOWN, timeModels } from '../src/evaluation/speed/latency.js';
import { type ModelSource, type QuantizeOptions, quantize } from '../src/index.js';
import { readModel } from '../src/ir/onnx/read.js';

const TIMING = { threads: 1, warmup: 3, runs: 400, timeLimitMs: 700 };

/** One model's speed-ups over FP32. */
export interface DeviceSpeedups {
  name: string;
  /** The measured speed-up with the device's cost model. */
  tuned: number;
  /** The speed-up that the device's cost model predicted. */
  predicted: number;
  /** The measured speed-up with the default cost model. */
  untuned: number;
}

/** Quantizes a model with the options' device and without, and times both beside FP32. */
export async function measureDeviceSpeedups(
  name: string,
  model: ModelSource,
  options: QuantizeOptions,
  feed: NamedTensors,
): Promise<DeviceSpeedups> {
  const results = [await quantize(model, options), await quantize(model, { ...options, device: undefined })];
  const predicted = results[0].speed.promised ?? 1;
  const graphs = [model, ...results.map((result) => required(result.model, 'model'))].map(
    (source) => readModel(source).graph,
  );
  const [, tuned, untuned] = (await timeModels(graphs, [feed, feed, feed], TIMING, new Job())).map(
    ({ speedup }) => speedup,
  );
  console.error(
    `${name}: ${formatRatio(tuned)} (predicted ${formatRatio(predicted)}), and ${formatRatio(untuned)} with the default cost model`,
  );
  return { name, tuned, predicted, untuned };
}

/** Lists the models that got slower, and those whose speed-up was predicted poorly. */
export function summarizeDeviceSpeedups(all: readonly DeviceSpeedups[]): string {
  const line = (description: string, holds: (speedups: DeviceSpeedups) => boolean): string => {
    const names = all.filter(holds).map(({ name }) => name);
    return [`${names.length} of ${all.length} ${description}`, ...names].join('\n  ');
  };
  return [
    line('are slower than FP32', ({ tuned }) => tuned < MIN_SPEEDUP_WITHOUT_SLOWDOWN),
    line('are slower than FP32 with the default cost model', ({ untuned }) => untuned < MIN_SPEEDUP_WITHOUT_SLOWDOWN),
    line(
      "are slower with the device's cost model than with the default one",
      ({ tuned, untuned }) => tuned < MIN_SPEEDUP_WITHOUT_SLOWDOWN * untuned,
    ),
    line('are over 10% from the predicted speed-up', ({ tuned, predicted }) => Math.abs(predicted / tuned - 1) > 0.1),
  ].join('\n');
}
