import type { Continuation } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import type { Baseline, CallingConvention, LoadedPart } from '../../evaluation/fidelity/baseline.js';
import type { OutputSchema } from '../../evaluation/output-schema/output-schema.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { WeightMatrix } from '../../passes/patterns/weight-matrices.js';

/** One kind of call that a model's use is made of. */
export interface InferencePhase {
  name: 'call' | 'prefill' | 'decode' | 'late decode';
  call(): Promise<unknown>;
  /** How often it counts in the model's speed. */
  weight: number;
  /** The length of the prompt for a prefill, or of the context for a late decode step. */
  tokens?: number;
  /** Why it would be slower than FP32, where a profile could not say. */
  slowdownReason?: string;
}

/** What white noise of variance 1 adds to the answers' error, in each output of a product or each column of a lookup. */
export interface MatrixSensitivity {
  matrix: WeightMatrix;
  isLookup: boolean;
  perChannel: Float64Array;
}

/** Measures the sensitivity of each use of a matrix in one graph. `inputSensitivity` is the same for the graph's inputs. */
export type MatrixAnalyzer = (
  graph: Graph,
  inputs: { data: Dataset; fp32Nanoseconds: number; schema: OutputSchema; baseline?: Baseline; job: Job },
) => Promise<{ uses: MatrixSensitivity[]; inputSensitivity: number }>;

/** All that a survey of a model's matrices works from. */
export interface SensitivityRequest {
  /** One for each part. Only the `wanted` ones need be surveyed. */
  graphs: readonly Graph[];
  graphsToAnalyze: readonly Graph[];
  data: Dataset;
  baseline: Baseline;
  analyze: MatrixAnalyzer;
  job: Job;
}

/** How a model's parts are called on a sample. Nothing else knows that. */
export interface Protocol extends CallingConvention {
  /** Calls the parts as often as their statistics need. The outputs are of no interest. */
  createCalibrationRunner(parts: readonly LoadedPart[]): (sample: Sample) => Promise<unknown>;
  /** The sample to time, from these. */
  selectTimingSample(data: Dataset): Promise<Sample>;
  createPhases(parts: readonly LoadedPart[], sample: Sample): Promise<InferencePhase[]>;
  /** How much an error in each matrix matters to the answers. */
  measureSensitivities(survey: SensitivityRequest): Promise<MatrixSensitivity[]>;
  /** Only where a model writes text: what FP32 and another model each write by themselves. */
  generateContinuations?(pair: readonly LoadedPart[][], data: Dataset): Promise<Continuation[]>;
}
