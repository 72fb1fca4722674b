/**
 * Defines the *protocol*: how a model's graphs, its *parts*, are called on one sample. A classifier is called once,
 * while a language model runs a prefill and then decode steps. Calibration, timing and evaluation all go through the
 * protocol, so no other code depends on the kind of model.
 */

import type { Continuation } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import type { Baseline, InferenceProcedure, LoadedPart } from '../../evaluation/fidelity/baseline.js';
import type { OutputSchema } from '../../evaluation/output-schema/output-schema.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { WeightMatrix } from '../../passes/patterns/weight-matrices.js';

/** One kind of call that is timed separately. Most models have the single phase `call`. */
export interface InferencePhase {
  /** `late decode` is a decode step on a long KV cache. */
  name: 'call' | 'prefill' | 'decode' | 'late decode';
  /** Runs the phase once. */
  call(): Promise<unknown>;
  /** How many times the phase counts in the model's overall latency. A phase of weight 0 is only reported. */
  latencyWeight: number;
  /** The length of the prompt for a prefill, or of the context for a late decode step. */
  tokenCount?: number;
  /** The explanation to show if the phase is slower than in FP32. If absent, a profile finds the cause. */
  slowdownReason?: string;
}

/** How much an error in one use of a weight matrix matters to the model's predictions. */
export interface MatrixSensitivity {
  matrix: WeightMatrix;
  /** Whether the use is an embedding lookup, and not a matrix product. */
  isLookup: boolean;
  /** For each channel of the use's result, the output error that white noise of variance 1 in that channel causes. */
  perChannel: Float64Array;
}

/** The inputs of the sensitivity analysis of one graph. */
interface MatrixAnalysisInputs {
  /** The feeds to run the graph on. */
  data: Dataset;
  /** The predicted FP32 time of one sample, which limits how many are analyzed. Infinity asks for the fewest. */
  fp32Nanoseconds: number;
  /** What the graph's outputs mean, which decides how their errors are weighted. */
  schema: OutputSchema;
  /** The FP32 model, where the graph is the whole of it. */
  baseline?: Baseline;
  job: Job;
}

/**
 * Measures the sensitivity of each use of a weight matrix in one graph. `inputSensitivity` is the output error that
 * white noise of variance 1 in all of the graph's float inputs causes.
 */
export type MatrixAnalyzer = (
  graph: Graph,
  inputs: MatrixAnalysisInputs,
) => Promise<{ matrixSensitivities: MatrixSensitivity[]; inputSensitivity: number }>;

/** The inputs of the sensitivity analysis of a whole model. */
export interface SensitivityRequest {
  /** The graph of each part. */
  graphs: readonly Graph[];
  /** The graphs whose sensitivities are needed. The others are only run to feed them. */
  graphsToAnalyze: readonly Graph[];
  /** The calibration samples. */
  data: Dataset;
  /** The FP32 model. */
  baseline: Baseline;
  analyze: MatrixAnalyzer;
  job: Job;
}

/** The way that a model's parts are called on a sample. The inherited members call it for a comparison with FP32. */
export interface Protocol extends InferenceProcedure {
  /** Returns a function that makes the calls that calibration needs for one sample. Observers watch the parts, so its result is unused. */
  createCalibrationRunner(parts: readonly LoadedPart[]): (sample: Sample) => Promise<unknown>;
  /** Picks or builds a representative sample to time. */
  selectTimingSample(data: Dataset): Promise<Sample>;
  /** Prepares the phases to time on a sample. */
  createPhases(parts: readonly LoadedPart[], sample: Sample): Promise<InferencePhase[]>;
  /** Measures how much an error in each weight matrix matters to the predictions. */
  measureSensitivities(request: SensitivityRequest): Promise<MatrixSensitivity[]>;
  /** Generates text from the same prompts with two models, FP32 first. Absent unless the model generates text. */
  generateContinuations?(models: readonly LoadedPart[][], data: Dataset): Promise<Continuation[]>;
}
