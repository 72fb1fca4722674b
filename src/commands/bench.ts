import { DEFAULTS } from '../api/choices.js';
import type { BenchOptions, ModelSource } from '../api/options.js';
import type { BenchResult } from '../api/results.js';
import { syntheticFeeds } from '../data/synthetic.js';
import type { Timing } from '../measure/speed/latency.js';
import { timeModels } from '../measure/speed/latency.js';
import { readFileOrFolder } from '../model/read-folder.js';
import type { ModelFile } from '../onnx/read.js';
import { startJob } from '../pipeline/flags.js';
import { hasCache } from '../protocols/generate/generator.js';
import { runtimeVersion } from '../runtime/load.js';
import { blamingModel, withSession } from '../runtime/session.js';
import { KenosisError } from '../support/errors.js';
import type { Job } from '../support/job.js';
import { benchGenerators } from './generating/measure-generators.js';

async function benchFiles(
  files: readonly ModelFile[],
  options: BenchOptions,
  timing: Timing,
  job: Job,
): Promise<BenchResult['models']> {
  const feeds = syntheticFeeds(files, options);
  for (const [index, { name, graph }] of files.entries()) {
    await blamingModel(name, () => withSession(graph, {}, (session) => session.run(feeds[index])));
  }
  const latencies = await timeModels(
    files.map(({ graph }) => graph),
    feeds,
    timing,
    job,
  );
  return files.map(({ paths, bytes }, index) => {
    const shapes = Object.fromEntries(Object.entries(feeds[index]).map(([name, { dims }]) => [name, [...dims]]));
    return { path: paths[0] ?? null, bytes, shapes, ...latencies[index] };
  });
}

export async function bench(
  sources: ModelSource | readonly ModelSource[],
  options: BenchOptions = {},
): Promise<BenchResult> {
  const job = startJob('bench', options);
  const read = [sources].flat().map(readFileOrFolder);
  if (!read.length) throw new KenosisError('invalid-option', 'There is nothing to time. Give at least one model.');
  const { threads = DEFAULTS.threads, warmup = DEFAULTS.warmup, runs = DEFAULTS.runs } = options;
  const timing = { threads, warmup, runs };
  const files = read.map(({ main }) => main);
  const models = read.every(({ folder, main }) => folder && hasCache(main.graph))
    ? await blamingModel(read.map(({ name }) => name).join(' or '), () => benchGenerators(read, options, timing, job))
    : await benchFiles(files, options, timing, job);
  return { runtime: await runtimeVersion(), ...timing, models, warnings: job.warnings };
}
