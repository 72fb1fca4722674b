import type { Continuation } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import type { Baseline, CallingConvention, LoadedPart } from '../../evaluation/fidelity/baseline.js';
import type { OutputSchema } from '../../evaluation/output-schema/output-schema.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { WeightMatrix } from '../../passes/patterns/weight-matrices.js';

/** One kind of call that a model's use is made of. */
export interface Phase {
  name: 'call' | 'prefill' | 'decode' | 'late decode';
  call(): Promise<unknown>;
  /** How often it counts in the model's speed. */
  weight: number;
  /** The length of the prompt for a prefill, or of the context for a late decode step. */
  tokens?: number;
  /** Why it would be slower than FP32, where a profile could not say. */
  whySlow?: string;
}

/** What white noise of variance 1 adds to the answers' error, in each output of a product or each column of a lookup. */
export interface Sensitivity {
  matrix: WeightMatrix;
  looksUp: boolean;
  byChannel: Float64Array;
}

/** Measures the sensitivity of each use of a matrix in one graph. `ofInputs` is the same for the graph's inputs. */
export type MatrixAnalyzer = (
  graph: Graph,
  inputs: { data: Dataset; fp32Nanoseconds: number; schema: OutputSchema; baseline?: Baseline; job: Job },
) => Promise<{ uses: Sensitivity[]; ofInputs: number }>;

/** All that a survey of a model's matrices works from. */
export interface MatrixSurvey {
  /** One for each part. Only the `wanted` ones need be surveyed. */
  graphs: readonly Graph[];
  wanted: readonly Graph[];
  data: Dataset;
  baseline: Baseline;
  analyze: MatrixAnalyzer;
  job: Job;
}

/** How a model's parts are called on a sample. Nothing else knows that. */
export interface Protocol extends CallingConvention {
  /** Calls the parts as often as their statistics need. The outputs are of no interest. */
  exerciser(parts: readonly LoadedPart[]): (sample: Sample) => Promise<unknown>;
  /** The sample to time, from these. */
  timedSample(data: Dataset): Promise<Sample>;
  phases(parts: readonly LoadedPart[], sample: Sample): Promise<Phase[]>;
  /** How much an error in each matrix matters to the answers. */
  sensitivities(survey: MatrixSurvey): Promise<Sensitivity[]>;
  /** Only where a model writes text: what FP32 and another model each write by themselves. */
  continuations?(pair: readonly LoadedPart[][], data: Dataset): Promise<Continuation[]>;
}
