import { DEFAULTS } from '../api/choices.js';
import type { BenchOptions, ModelSource } from '../api/options.js';
import type { BenchResult } from '../api/results.js';
import { syntheticFeeds } from '../data/synthetic.js';
import { timeModels } from '../measure/speed/latency.js';
import { readModel } from '../onnx/read.js';
import { runtimeVersion } from '../runtime/load.js';
import { blamingModel, withSession } from '../runtime/session.js';
import { KenosisError } from '../support/errors.js';
import { startJob } from './start.js';

export async function bench(
  sources: ModelSource | readonly ModelSource[],
  options: BenchOptions = {},
): Promise<BenchResult> {
  const job = startJob('bench', options);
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
    job,
  );
  const models = files.map(({ paths, bytes }, index) => {
    const shapes = Object.fromEntries(Object.entries(feeds[index]).map(([name, { dims }]) => [name, [...dims]]));
    return { path: paths[0] ?? null, bytes, shapes, ...latencies[index] };
  });
  return { runtime: await runtimeVersion(), threads, warmup, runs, models, warnings: job.warnings };
}
