/**
 * The final evaluation of `quantize`: how close the finished model is to FP32 (its *fidelity*), how fast it is, and
 * which kernels ONNX Runtime runs for it. A *part* is one graph of a model, and a *phase* is one kind of call to the
 * model, such as a prefill or a decode step. The model's *protocol* defines its phases, and the *baseline* is the FP32 model.
 */

import { findWebRuntime } from '../../backends/runtime/load.js';
import {
  closeAll,
  ignoreRuntimeFailure,
  type OpenSession,
  openSession,
  withSessions,
} from '../../backends/runtime/session.js';
import type { Fidelity } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import { sum } from '../../common/math.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import type { AccuracyMeasurement } from '../../evaluation/accuracy/accuracy.js';
import { type LoadedPart, shouldReleaseMemory, toLoadedParts } from '../../evaluation/fidelity/baseline.js';
import { needsMorePredictions } from '../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { listAllNodes, readOptimizedNodes } from '../../evaluation/kernels/kernels.js';
import { ROUGH_TIMING } from '../../evaluation/speed/latency.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { countWeightBytes } from '../../ir/onnx/write.js';
import type { InferencePhase, Protocol } from '../../models/protocols/protocol.js';
import { type TimedPhase, timePhases } from '../../models/protocols/timing.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { FINAL_EVALUATION_SAMPLES_BY_EFFORT, getEvaluationData } from '../../quantization/prepare/samples.js';
import type { QuantizedModel } from '../search/trial.js';
import { compareFp16Model, compareOnProvider } from './compare-on-provider.js';

/** The comparison of a quantized model's outputs with FP32's. */
export interface FidelityEvaluation {
  metrics: MetricAccumulator;
  /** The samples that were compared. */
  data: Dataset;
  /** How the model was run, unless it ran unchanged on the CPU. */
  ranOn?: Fidelity['ranOn'];
  /** Absent without labels or the user's own metric. */
  accuracyMeasurement?: AccuracyMeasurement;
}

/** The kernels and the latency of a quantized model on ONNX Runtime's CPU provider. */
interface RuntimeEvaluation {
  /** For each part, the nodes that remain after the runtime's graph optimizations. */
  optimizedNodesByPart: Node[][];
  /** The sample on which the latencies were measured. */
  timedSample: Sample;
  /** Each phase, with its latency in FP32 and then in the quantized model. */
  phases: TimedPhase[];
  /** The provider on which the latencies were measured, unless that is the CPU. */
  timedOn?: 'wasm';
}

/** The complete evaluation of a quantized model. */
export type ModelEvaluation = FidelityEvaluation & RuntimeEvaluation;

/**
 * The single-threaded timing sessions are reused for the comparison, unless it would take more than this many times
 * as long as loading them did. Beyond that, it is faster to load the models again with all cores. Empirical.
 */
const MAX_COMPARISON_TO_LOAD_TIME_RATIO = 3;

/** WebAssembly has 4 GiB of memory, and loading a model takes a few times its size. */
const MAX_WEBASSEMBLY_WEIGHT_BYTES = 2 ** 30;

/** Measures the latency of each phase of each model, on one sample. */
export async function timeModelsOnSample(
  protocol: Protocol,
  models: LoadedPart[][],
  sample: Sample,
  job: Job,
): Promise<TimedPhase[]> {
  const phasesByModel: InferencePhase[][] = [];
  for (const parts of models) phasesByModel.push(await protocol.createPhases(parts, sample));
  return timePhases(phasesByModel, ROUGH_TIMING, job);
}

const computesInFp16 = ({ settings }: RunContext): boolean => settings.target.floatType === 'float16';

/**
 * Returns the samples that the comparison starts with: the whole evaluation set under `--eval` or an accuracy target,
 * and otherwise an evenly spaced subset.
 */
function selectInitialSamples({ samples }: QuantizedModel, run: RunContext): Dataset {
  const evaluationData = getEvaluationData(samples, run);
  const isFromEvalFlag = samples.evaluation.on === 'eval';
  if (isFromEvalFlag || run.settings.accuracyTarget) return evaluationData;
  return evaluationData.subsample(FINAL_EVALUATION_SAMPLES_BY_EFFORT[run.settings.effort]);
}

/**
 * Times the model against FP32 and lists its kernels. The outputs are compared too, and returned as `metrics`, if that
 * is quick and the CPU's arithmetic matches the target's.
 */
async function evaluateOnRuntime(
  quantized: QuantizedModel,
  run: RunContext,
): Promise<RuntimeEvaluation & { metrics?: MetricAccumulator }> {
  const { graphs, samples } = quantized;
  const { protocol, baseline, sources, job } = run;
  const timedSample = await protocol.selectTimingSample(
    sources.isSynthetic ? samples.evaluation.data : samples.calibration,
  );
  await job.reportProgress('Loading');
  const loadStart = performance.now();
  const releaseMemory = shouldReleaseMemory(timedSample.feed);
  const sessions: OpenSession[] = [];
  const load = async (graph: Graph, optimizedPath?: string): Promise<LoadedPart> => {
    const session = await openSession(graph, { threads: 1, releaseMemory, optimizedPath });
    sessions.push(session);
    return { graph, runner: session };
  };
  try {
    const fp32Parts: LoadedPart[] = [];
    for (const graph of baseline.graphs) fp32Parts.push(await load(graph));
    const quantizedParts: LoadedPart[] = [];
    const optimizedNodesByPart: Node[][] = [];
    for (const graph of graphs) {
      // The runtime saves its optimized graph while it loads, so one load gives both the session and the kernels.
      const loadAndSave = async (optimizedPath: string): Promise<void> => {
        quantizedParts.push(await load(graph, optimizedPath));
      };
      optimizedNodesByPart.push(await readOptimizedNodes(loadAndSave, listAllNodes));
    }
    const loadingMs = performance.now() - loadStart;
    const phases = await timeModelsOnSample(protocol, [fp32Parts, quantizedParts], timedSample, job);

    const data = selectInitialSamples(quantized, run);
    // With several phases, a sample takes many calls, so the comparison is never quick.
    const msPerSample = phases.length > 1 ? Infinity : sum(phases[0].latencies.map(({ medianMs }) => medianMs));
    const isQuick = data.size * msPerSample <= MAX_COMPARISON_TO_LOAD_TIME_RATIO * loadingMs;
    // These sessions cannot stand in for a target that rounds to FP16, or for Qualcomm's HTP NPU, whose integer sums
    // never saturate (`hasExactAccumulation`) as an x64 CPU's may.
    const matchesTargetArithmetic = !computesInFp16(run) && !graphs.some((graph) => graph.hasExactAccumulation);
    const metrics =
      matchesTargetArithmetic && isQuick
        ? await baseline.compareLoaded(quantizedParts, data, 'Comparing', fp32Parts)
        : undefined;
    return { timedSample, optimizedNodesByPart, phases, metrics };
  } finally {
    await closeAll(sessions);
  }
}

/**
 * Compares a quantized model's outputs with FP32's, without timing it. If the initial samples give too few predictions,
 * as with a detector that rarely fires, the whole evaluation set is used, but only at the default `--effort` and for a
 * model that does not compute in FP16.
 *
 * @param initialMetrics The comparison on the initial samples, if the caller has already made it.
 */
async function compareWithFp32(
  quantized: QuantizedModel,
  run: RunContext,
  initialMetrics?: MetricAccumulator,
): Promise<FidelityEvaluation> {
  const { baseline, settings, job } = run;
  const initialData = selectInitialSamples(quantized, run);
  const fullData = getEvaluationData(quantized.samples, run);
  if (computesInFp16(run)) return compareFp16Model(baseline, quantized.graphs, initialData, job);
  const compare = async (data: Dataset): Promise<MetricAccumulator> => {
    const releaseMemory = shouldReleaseMemory((await initialData.first()).feed);
    return baseline.compareModel(quantized.graphs, data, { releaseMemory });
  };
  const metrics = initialMetrics ?? (await compare(initialData));
  const needsFullData =
    settings.effort === 'default' &&
    initialData.size < fullData.size &&
    needsMorePredictions(metrics.agreementSummary());
  return needsFullData ? { data: fullData, metrics: await compare(fullData) } : { data: initialData, metrics };
}

/** Measures a finished model's accuracy. A comparison that covered the whole evaluation set is reused. */
export async function measureAccuracy(
  { graphs, samples }: QuantizedModel,
  run: RunContext,
  earlier?: FidelityEvaluation,
): Promise<AccuracyMeasurement | undefined> {
  const data = getEvaluationData(samples, run);
  const compare = async (): Promise<MetricAccumulator> =>
    earlier?.data.size === data.size
      ? earlier.metrics
      : (await compareOnProvider('cpu', run.baseline, graphs, data)).metrics;
  return run.accuracyMetric?.measure({ graphs, compare });
}

/**
 * Measures a finished model's closeness to FP32 and its accuracy, without timing it.
 *
 * @param initialMetrics The comparison on the initial samples, if the caller has already made it.
 */
export async function evaluateFidelity(
  quantized: QuantizedModel,
  run: RunContext,
  initialMetrics?: MetricAccumulator,
): Promise<FidelityEvaluation> {
  const comparison = await compareWithFp32(quantized, run, initialMetrics);
  return { ...comparison, accuracyMeasurement: await measureAccuracy(quantized, run, comparison) };
}

/** Times a model for WebAssembly there. Returns undefined if onnxruntime-web is not installed, or cannot hold both models. */
async function timeInWebAssembly(
  { graphs }: QuantizedModel,
  sample: Sample,
  run: RunContext,
): Promise<TimedPhase[] | undefined> {
  const { protocol, baseline, job } = run;
  if (!(await findWebRuntime())) return undefined;
  const models = [baseline.graphs, graphs];
  if (sum(models.flat().map(countWeightBytes)) > MAX_WEBASSEMBLY_WEIGHT_BYTES) return undefined;
  await job.reportProgress('Loading');
  const timing = withSessions(models.flat(), { provider: 'wasm', threads: 1 }, (sessions) => {
    const loaded = models.map((model, index) => toLoadedParts(model, sessions.slice(index * graphs.length)));
    return timeModelsOnSample(protocol, loaded, sample, job);
  });
  return ignoreRuntimeFailure(timing);
}

/** Measures a finished model's latency, kernels and fidelity. */
export async function evaluateModel(quantized: QuantizedModel, run: RunContext): Promise<ModelEvaluation> {
  const runtimeEvaluation = await evaluateOnRuntime(quantized, run);
  const fidelity = await evaluateFidelity(quantized, run, runtimeEvaluation.metrics);
  const isForWebAssembly =
    run.settings.target.runsInBrowser && run.settings.target.qdqCoverage !== 'none' && !computesInFp16(run);
  const phases = isForWebAssembly ? await timeInWebAssembly(quantized, runtimeEvaluation.timedSample, run) : undefined;
  return { ...runtimeEvaluation, ...fidelity, ...(phases && { phases, timedOn: 'wasm' }) };
}
