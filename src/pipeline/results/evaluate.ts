import { closeAll, type OpenSession, openSession } from '../../backends/runtime/session.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { Fidelity } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import { type LoadedPart, needsLeanSessions } from '../../evaluation/fidelity/baseline.js';
import { needsMorePredictions } from '../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { listAllNodes, readOptimizedNodes } from '../../evaluation/kernels/kernels.js';
import { ROUGH_TIMING } from '../../evaluation/speed/latency.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import type { InferencePhase, Protocol } from '../../models/protocols/protocol.js';
import { type TimedPhase, timePhases } from '../../models/protocols/timing.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { FINAL_EVALUATION_SAMPLES, getEvaluationData } from '../../quantization/prepare/samples.js';
import type { QuantizedModel } from '../search.js';
import { compareFp16Model } from './compare-on-provider.js';

/** A quantized model's outputs beside FP32's. */
export interface FidelityEvaluation {
  metrics: MetricAccumulator;
  /** The samples that it rests on. */
  data: Dataset;
  ranOn?: Fidelity['ranOn'];
}

/** How the runtime runs it. */
interface Examined {
  /** For each part, the nodes that the runtime runs. */
  kernels: Node[][];
  timedSample: Sample;
  phases: TimedPhase[];
}

export type ModelEvaluation = FidelityEvaluation & Examined;

/** Where a comparison on one thread takes this many times as long as loading did, sessions that use every core pay. */
const WORTH_LOADING_AGAIN = 3;

/** Each phase of each model, on one sample. */
export async function timeModelsOnSample(
  protocol: Protocol,
  models: LoadedPart[][],
  sample: Sample,
  job: Job,
): Promise<TimedPhase[]> {
  const byModel: InferencePhase[][] = [];
  for (const parts of models) byModel.push(await protocol.createPhases(parts, sample));
  return timePhases(byModel, ROUGH_TIMING, job);
}

const isForGpu = ({ settings }: RunContext): boolean => settings.target.arithmetic === 'float16';

/** Times, and counts the kernels. A short comparison is made on the same sessions. */
async function examine(chosen: QuantizedModel, run: RunContext): Promise<Examined & { metrics?: MetricAccumulator }> {
  const { graphs, samples } = chosen;
  const { protocol, baseline, sources, job } = run;
  const timed = await protocol.selectTimingSample(sources.isSynthetic ? samples.evaluation.data : samples.calibration);
  await job.reportProgress('Loading');
  const start = performance.now();
  const lean = needsLeanSessions(timed.feed);
  const sessions: OpenSession[] = [];
  const load = async (graph: Graph, optimizedPath?: string): Promise<LoadedPart> => {
    sessions.push(await openSession(graph, { threads: 1, releaseMemory: lean, optimizedPath }));
    return { graph, runner: sessions[sessions.length - 1] };
  };
  try {
    const [fp32, other, kernels]: [LoadedPart[], LoadedPart[], Node[][]] = [[], [], []];
    for (const graph of baseline.graphs) fp32.push(await load(graph));
    for (const graph of graphs)
      kernels.push(await readOptimizedNodes(async (path) => other.push(await load(graph, path)), listAllNodes));
    const loadingMs = performance.now() - start;
    const phases = await timeModelsOnSample(protocol, [fp32, other], timed, job);
    const data = firstJudges(chosen, run);
    // With several phases, a sample takes many calls.
    const sampleMs = phases.length > 1 ? Infinity : sum(phases[0].latencies.map(({ medianMs }) => medianMs));
    const isTrue = !isForGpu(run) && !graphs.some(({ hasExactAccumulation: exactSums }) => exactSums);
    const isShort = isTrue && data.size * sampleMs <= WORTH_LOADING_AGAIN * loadingMs;
    const metrics = isShort ? await baseline.compareLoaded(other, data, 'Comparing', fp32) : undefined;
    return { timedSample: timed, kernels, phases, metrics };
  } finally {
    await closeAll(sessions);
  }
}

function firstJudges({ samples }: QuantizedModel, run: RunContext): Dataset {
  const all = getEvaluationData(samples, run);
  const isWhole = samples.evaluation.on === 'eval' || run.settings.accuracyTarget;
  return isWhole ? all : all.take(FINAL_EVALUATION_SAMPLES[run.options.effort ?? DEFAULTS.effort]);
}

/** The answers alone. It takes more samples where the first ones give too few. `known` is the metrics of those. */
export async function evaluateFidelity(
  chosen: QuantizedModel,
  run: RunContext,
  known?: MetricAccumulator,
): Promise<FidelityEvaluation> {
  const { baseline, settings, job } = run;
  const [data, all] = [firstJudges(chosen, run), getEvaluationData(chosen.samples, run)];
  if (isForGpu(run)) return compareFp16Model(baseline, chosen.graphs, data, job);
  const tallyOn = async (own: Dataset): Promise<MetricAccumulator> =>
    baseline.compareModel(chosen.graphs, own, { releaseMemory: needsLeanSessions((await data.first()).feed) });
  const metrics = known ?? (await tallyOn(data));
  const goesOn =
    settings.effort === 'default' && data.size < all.size && needsMorePredictions(metrics.agreementSummary());
  return goesOn ? { data: all, metrics: await tallyOn(all) } : { data, metrics };
}

/** The closing check of `quantize`. */
export async function evaluateModel(chosen: QuantizedModel, run: RunContext): Promise<ModelEvaluation> {
  const examined = await examine(chosen, run);
  return { ...examined, ...(await evaluateFidelity(chosen, run, examined.metrics)) };
}
