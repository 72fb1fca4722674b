/**
 * Defines the *protocol*: how a model's graphs, its *parts*, are called on one sample. A classifier is called once,
 * while a language model runs a prefill and then decode steps. Calibration, timing and evaluation all go through the
 * protocol, so their code does not depend on the kind of model.
 */

import type { Continuation } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import type { Baseline, InferenceProcedure, LoadedPart } from '../../evaluation/fidelity/baseline.js';
import type { OutputSchema } from '../../evaluation/output-schema/output-schema.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { WeightMatrix } from '../../passes/patterns/weight-matrices.js';

/** A *phase*: one kind of call that is timed separately. A model that generates no text has only one, named `call`. */
export interface InferencePhase {
  /** `late decode` is a decode step on a long KV cache. */
  name: 'call' | 'prefill' | 'decode' | 'late decode';
  /** Runs the phase once. */
  call(): Promise<unknown>;
  /** The factor of this phase's time in the model's overall latency. With 0, its time is reported but not counted. */
  latencyWeight: number;
  /** The number of tokens in the prompt for a prefill, or in the KV cache for a late decode step. */
  tokenCount?: number;
  /**
   * The explanation to show if the phase is slower than in FP32. If absent, the model is profiled to find the cause.
   */
  slowdownReason?: string;
}

/**
 * How much an error in the result of one node that reads a weight matrix matters to the model's predictions. A matrix
 * that several nodes read, such as a tied embedding, has one `MatrixSensitivity` for each node.
 */
export interface MatrixSensitivity {
  matrix: WeightMatrix;
  /** Whether the node is an embedding lookup, and not a matrix product. */
  isLookup: boolean;
  /**
   * For each channel of the node's result, the error at the model's outputs that white noise of variance 1 in that
   * channel causes.
   */
  perChannel: Float64Array;
}

/** The inputs of the sensitivity analysis of one graph. */
interface MatrixAnalysisInputs {
  /** The samples, each of which holds a tensor for every input of this graph. */
  data: Dataset;
  /**
   * The predicted FP32 time of one sample. A slower graph is analyzed on fewer samples, so Infinity selects the minimum
   * number.
   */
  fp32Nanoseconds: number;
  /** What the graph's outputs mean, which decides how their errors are weighted. */
  schema: OutputSchema;
  /** The FP32 model, whose cached outputs save a forward pass. Set only if the model consists of this one graph. */
  baseline?: Baseline;
  job: Job;
}

/**
 * Measures a `MatrixSensitivity` for each node of one graph that reads a weight matrix. `inputSensitivity` is the
 * output error that white noise of variance 1 in all of the graph's float inputs causes.
 */
export type MatrixAnalyzer = (
  graph: Graph,
  inputs: MatrixAnalysisInputs,
) => Promise<{ matrixSensitivities: MatrixSensitivity[]; inputSensitivity: number }>;

/** The inputs of the sensitivity analysis of a whole model. */
export interface SensitivityRequest {
  /** The graph of each part. */
  graphs: readonly Graph[];
  /** The graphs whose sensitivities are needed. The others are run only to produce these graphs' inputs. */
  graphsToAnalyze: readonly Graph[];
  /** The calibration samples. */
  data: Dataset;
  /** The FP32 model. */
  baseline: Baseline;
  /** The analysis of a single graph, which the protocol applies to each graph that needs it. */
  analyze: MatrixAnalyzer;
  job: Job;
}

/**
 * The way that a model's parts are called on a sample. It inherits `createCaller` and `createMetricSink`, which run the
 * model and score its outputs when it is compared with FP32.
 */
export interface Protocol extends InferenceProcedure {
  /**
   * Returns a function that runs the model on one calibration sample. The function's result is ignored, because the
   * caller collects its statistics inside the sessions of `parts`.
   */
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
