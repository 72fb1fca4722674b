import type { Feed } from '../src/backends/runtime/session.js';
import { required } from '../src/common/errors.js';
import { formatRatio } from '../src/common/format.js';
import { Job } from '../src/common/job.js';
import { MIN_NEUTRAL_SPEEDUP, timeModels } from '../src/evaluation/speed/latency.js';
import { type ModelSource, type QuantizeOptions, quantize } from '../src/index.js';
import { readModel } from '../src/ir/onnx/read.js';

const TIMING = { threads: 1, warmup: 3, runs: 400, timeLimitMs: 700 };

/** Speeds over FP32: planned with a device's table, as that table promised, and planned without it. */
export interface Tuned {
  name: string;
  tuned: number;
  promised: number;
  usual: number;
}

/** Quantizes a model with the options' device and without, and times both beside FP32. */
export async function tunedSpeeds(
  name: string,
  model: ModelSource,
  options: QuantizeOptions,
  feed: Feed,
): Promise<Tuned> {
  const results = [await quantize(model, options), await quantize(model, { ...options, device: undefined })];
  const { promised = 1 } = results[0].speed;
  const graphs = [model, ...results.map((result) => required(result.model, 'model'))].map(
    (own) => readModel(own).graph,
  );
  const [, tuned, usual] = (await timeModels(graphs, [feed, feed, feed], TIMING, new Job())).map(
    ({ speedup }) => speedup,
  );
  console.error(
    `${name}: ${formatRatio(tuned)} (promised ${formatRatio(promised)}), and ${formatRatio(usual)} without the table`,
  );
  return { name, tuned, promised, usual };
}

export function tunedSummary(all: readonly Tuned[]): string {
  const line = (words: string, holds: (own: Tuned) => boolean): string => {
    const names = all.filter(holds).map(({ name }) => name);
    return [`${names.length} of ${all.length} ${words}`, ...names].join('\n  ');
  };
  return [
    line('are slower than FP32', ({ tuned }) => tuned < MIN_NEUTRAL_SPEEDUP),
    line('are slower than FP32 without the table', ({ usual }) => usual < MIN_NEUTRAL_SPEEDUP),
    line('are slower with the table than without', ({ tuned, usual }) => tuned < MIN_NEUTRAL_SPEEDUP * usual),
    line('are over 10 % from their promise', ({ tuned, promised }) => Math.abs(promised / tuned - 1) > 0.1),
  ].join('\n');
}
