/** The `bench` command: measures the latency of models side by side, on synthetic inputs. */

import { getRuntimeVersion } from '../../backends/runtime/load.js';
import { closeAll, type OpenSession, openSessions, reportFailureAsModelError } from '../../backends/runtime/session.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { BenchOptions, ModelSource } from '../../common/api/options.js';
import type { BenchResult } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { toLoadedParts } from '../../evaluation/fidelity/baseline.js';
import type { TimingOptions } from '../../evaluation/speed/latency.js';
import { checkProvider } from '../../evaluation/speed/webgpu-adapter.js';
import { downloadIfOnHub } from '../../models/hub/download.js';
import { parseHubReference } from '../../models/hub/reference.js';
import type { InferencePhase } from '../../models/protocols/protocol.js';
import { type TimedPhase, timePhases } from '../../models/protocols/timing.js';
import { getGraphs, type Model, readFileOrFolder } from '../../models/read-folder.js';
import { startJob } from '../flags.js';
import { prepareSyntheticCalls, type SyntheticCall } from '../results/synthetic-calls.js';

/**
 * Loads all the models, and times each phase of their inference. Most models have one phase. A text generator has a
 * decode step, a prefill, and possibly a decode step on a long context, in that order.
 *
 * @param syntheticCalls For each model, its synthetic sample and the protocol, which defines how its graphs are called
 * on a sample.
 */
async function loadAndTime(
  models: readonly Model[],
  syntheticCalls: readonly SyntheticCall[],
  timing: TimingOptions,
  provider: BenchOptions['provider'],
  job: Job,
): Promise<TimedPhase[]> {
  const allSessions: OpenSession[] = [];
  try {
    const phasesByModel: InferencePhase[][] = [];
    for (const [index, model] of models.entries()) {
      const { protocol, sample } = syntheticCalls[index];
      await reportFailureAsModelError(model.name, async () => {
        const sessions = await openSessions(getGraphs(model), { threads: timing.threads, provider });
        allSessions.push(...sessions);
        const phases = await protocol.createPhases(toLoadedParts(getGraphs(model), sessions), sample);
        phasesByModel.push(phases);
        // Each model runs once before the timing, so that a failure is reported under this model's name.
        await phases[0].call();
      });
    }
    if (phasesByModel.some((phases) => phases.length !== phasesByModel[0].length))
      throw new KenosisError('invalid-option', 'Only some of these models generate text. Time each kind by itself.');
    return await timePhases(phasesByModel, timing, job);
  } finally {
    await closeAll(allSessions);
  }
}

/** Returns the input shapes that were timed. For a text generator, that is the shape of its prompt. */
function describeTimedShapes({ sample }: SyntheticCall, prefill: TimedPhase | undefined): Record<string, number[]> {
  if (prefill) return { prompt: prefill.tokenCount ? [1, prefill.tokenCount] : [1] };
  return Object.fromEntries(Object.entries(sample.feed).map(([input, { dims }]) => [input, [...dims]]));
}

/**
 * Measures the latency of one or more models on this machine. The models take turns, so that a drift in the machine's
 * speed affects them alike. Speed-ups are relative to the first model.
 *
 * @param sources Each model, as the path of a file or a folder, a `file:` URL, or its bytes.
 * @param options The flags of `kenosis bench`, in camel case. `size` or `shapes` fixes any dynamic axes.
 * @returns Each model's latency. For a text generator, that is the latency of one decode step.
 * @throws {KenosisError} `invalid-option` for a bad option or a dynamic axis with no size, `invalid-model` for a model
 *   that cannot be read or run, and `aborted` if `signal` fires.
 * @example
 * ```ts
 * const { models } = await bench(['model.onnx', 'model.int8.onnx'], { threads: 4 });
 * console.log(`${models[1].medianMs} ms, ${models[1].speedup} times as fast`);
 * ```
 */
export async function bench(
  sources: ModelSource | readonly ModelSource[],
  options: BenchOptions = {},
): Promise<BenchResult> {
  const job = startJob('bench', options);
  const models: Model[] = [];
  for (const source of [sources].flat()) {
    const model = readFileOrFolder(await downloadIfOnHub(source, job));
    // A downloaded model goes by its name on the Hub, and not by its path in the cache.
    models.push(parseHubReference(source) ? { ...model, name: String(source) } : model);
  }
  if (!models.length) throw new KenosisError('invalid-option', 'There is nothing to time. Give at least one model.');
  const { threads = DEFAULTS.threads, warmup = DEFAULTS.warmup, runs = DEFAULTS.runs } = options;
  if (options.provider === 'wasm' && threads !== 1)
    throw new KenosisError('invalid-option', '--provider wasm runs on one thread. Leave --threads out.');
  const timing = { threads, warmup, runs };
  await checkProvider(options.provider, { forTiming: true });
  const syntheticCalls = await prepareSyntheticCalls(models, options, job);
  const [mainPhase, prefill, longContextDecode] = await loadAndTime(
    models,
    syntheticCalls,
    timing,
    options.provider,
    job,
  );
  const modelResults = models.map(({ name, main, bytes }, index) => ({
    // `main` is the model's last graph. It has no path if the model was passed as bytes.
    path: main.path ? name : null,
    bytes,
    shapes: describeTimedShapes(syntheticCalls[index], prefill),
    ...mainPhase.latencies[index],
    ...(prefill && { prompt: prefill.latencies[index] }),
    ...(longContextDecode && { longContext: longContextDecode.latencies[index] }),
  }));
  return {
    runtime: await getRuntimeVersion(options.provider),
    ...timing,
    models: modelResults,
    warnings: job.warnings,
  };
}
