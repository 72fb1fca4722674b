import { getRuntimeVersion } from '../../backends/runtime/load.js';
import { closeAll, type OpenSession, openSessions, reportFailureAsModelError } from '../../backends/runtime/session.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { BenchOptions, ModelSource } from '../../common/api/options.js';
import type { BenchResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import { toLoadedParts } from '../../evaluation/fidelity/baseline.js';
import { checkProvider } from '../../evaluation/speed/webgpu-adapter.js';
import type { InferencePhase } from '../../models/protocols/protocol.js';
import { type TimedPhase, timePhases } from '../../models/protocols/timing.js';
import { getGraphs, readFileOrFolder } from '../../models/read-folder.js';
import { startJob } from '../flags.js';
import { prepareSyntheticCalls } from '../results/synthetic-calls.js';

export async function bench(
  sources: ModelSource | readonly ModelSource[],
  options: BenchOptions = {},
): Promise<BenchResult> {
  const job = startJob('bench', options);
  const read = [sources].flat().map((source) => readFileOrFolder(source));
  if (!read.length) throw new KenosisError('invalid-option', 'There is nothing to time. Give at least one model.');
  const { threads = DEFAULTS.threads, warmup = DEFAULTS.warmup, runs = DEFAULTS.runs } = options;
  const timing = { threads, warmup, runs };
  await checkProvider(options.provider, { forTiming: true });
  const uses = await prepareSyntheticCalls(read, options, job);
  const sessions: OpenSession[] = [];
  const time = async (): Promise<TimedPhase[]> => {
    const byModel: InferencePhase[][] = [];
    for (const [at, model] of read.entries()) {
      await reportFailureAsModelError(model.name, async () => {
        const own = await openSessions(getGraphs(model), { threads, provider: options.provider });
        sessions.push(...own);
        byModel.push(await uses[at].protocol.createPhases(toLoadedParts(getGraphs(model), own), uses[at].sample));
        await byModel[at][0].call();
      });
    }
    if (byModel.every(({ length }) => length === byModel[0].length)) return timePhases(byModel, timing, job);
    throw new KenosisError('invalid-option', 'Only some of these models generate text. Time each kind by itself.');
  };
  const [first, prefill, late] = await time().finally(() => closeAll(sessions));
  const models = read.map(({ name, main, bytes }, at) => {
    const sizes = Object.entries(uses[at].sample.feed).map(([input, { dims }]) => [input, [...dims]]);
    const shapes = prefill ? { prompt: prefill.tokens ? [1, prefill.tokens] : [1] } : Object.fromEntries(sizes);
    return {
      path: main.path ? name : null,
      bytes,
      shapes,
      ...first.latencies[at],
      ...(prefill && { prompt: prefill.latencies[at] }),
      ...(late && { longContext: late.latencies[at] }),
    };
  });
  return { runtime: await getRuntimeVersion(), ...timing, models, warnings: job.warnings };
}
