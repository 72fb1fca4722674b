import { DEFAULTS } from './choices.js';
import { type ShapeOptions, syntheticFeeds } from './data/synthetic.js';
import { KenosisError } from './errors.js';
import { Job, type JobOptions } from './job.js';
import { type Latency, timeModels } from './measure/latency.js';
import { type ModelSource, readModel } from './onnx/read.js';
import { checkOptions } from './options.js';
import { blamingModel, runtimeVersion, withSession } from './runtime/session.js';

export interface BenchOptions extends ShapeOptions, JobOptions {
  threads?: number;
  warmup?: number;
  runs?: number;
}

export interface BenchResult {
  /** The version of ONNX Runtime. */
  runtime: string;
  threads: number;
  warmup: number;
  runs: number;
  models: ({ path: string | null; bytes: number; shapes: Record<string, number[]> } & Latency)[];
}

export async function bench(
  sources: ModelSource | readonly ModelSource[],
  options: BenchOptions = {},
): Promise<BenchResult> {
  checkOptions(options);
  const files = [sources].flat().map(readModel);
  if (!files.length) throw new KenosisError('invalid-option', 'There is nothing to time. Give at least one model.');
  const { threads = DEFAULTS.threads, warmup = DEFAULTS.warmup, runs = DEFAULTS.runs } = options;
  const feeds = syntheticFeeds(files, options);
  for (const [index, { name, graph }] of files.entries()) {
    await blamingModel(name, () => withSession(graph, {}, (session) => session.run(feeds[index])));
  }
  const latencies = await timeModels(
    files.map(({ graph }) => graph),
    feeds,
    { threads, warmup, runs },
    new Job(options),
  );
  const models = files.map(({ paths, bytes }, index) => {
    const shapes = Object.fromEntries(Object.entries(feeds[index]).map(([name, { dims }]) => [name, [...dims]]));
    return { path: paths[0] ?? null, bytes, shapes, ...latencies[index] };
  });
  return { runtime: await runtimeVersion(), threads, warmup, runs, models };
}
