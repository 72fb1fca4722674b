/**
 * Accumulates the comparison of a candidate model with the reference (FP32) over a dataset: each task's agreement (the
 * percentage of matching predictions), and each output's SQNR and cosine similarity.
 *
 * A *sample* is the input of one run, and an *example* is one item of its batch. The metrics depend on the output
 * schema, which says what each output means and is itself inferred from the first examples. So the first examples wait
 * in a queue until the schema exists. The schema's *heads* are the model's sets of predictions, such as class scores.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import type { AgreementSummary, Fidelity, OutputFidelity } from '../../common/api/measures.js';
import { decibels, quantile, sum } from '../../common/math.js';
import type { Sample } from '../../data/dataset.js';
import { Graph } from '../../ir/graph/graph.js';
import type { ImageMatches } from '../accuracy/average-precision.js';
import { inferOutputSchema, type OutputSchema, type TaskEvidence } from '../output-schema/output-schema.js';
import { isSingleVector } from '../tasks/columns.js';
import type { Box, ExampleOutputs, ExampleResult, HeadEvaluator, OutputTensor } from '../tasks/task.js';
import { createHeadEvaluator } from '../tasks/tasks.js';
import { listTrackedSlices, summarizeAgreement, type TrackedSlice } from './agreement-summary.js';
import { alignRows } from './align-rows.js';
import { SINGLE_GROUP } from './column-groups.js';
import { compareOutput, type OutputComparison } from './compare-output.js';
import { countValues, ignoreSkippedPadding, splitIntoExamples } from './example-outputs.js';

/** The schema is inferred once this many examples, or this many output elements, have been collected. */
export const SCHEMA_INFERENCE_LIMITS = { exampleCount: 200, elementCount: 2 ** 22 };

/**
 * Matches one model's detections in an image to the image's labels, in each way that the labels can be read. Returns
 * undefined for an image without labels.
 */
export type DetectionMatcher = (
  exampleName: string,
  detect: (inputSize: readonly number[]) => Box[],
) => ImageMatches[] | undefined;

export interface EvaluatedExample {
  /** The example's name, such as its file's path. */
  exampleName: string;
  /** One result for each of the schema's task heads. */
  results: ExampleResult[];
  /** For a detector and a labelled image: what the `DetectionMatcher` returned for each model. */
  matches?: Record<'reference' | 'candidate', ImageMatches[]>;
}

/** Both models' outputs for one example. */
interface ExamplePair {
  /** The example's name. */
  sample: string;
  reference: ExampleOutputs;
  candidate: ExampleOutputs;
}

/** The schema, and what is derived from it. */
interface MetricSetup {
  schema: OutputSchema;
  evaluators: HeadEvaluator[];
  /** The outputs and columns whose SQNR is reported if no agreement covers them. */
  trackedSlices: TrackedSlice[];
}

/** Evidence that selects no task, so that only SQNR and cosine similarity are measured. */
const NO_TASK: TaskEvidence = { graph: new Graph(0), task: 'none' };

/**
 * Returns the 90th percentile of `seriesErrors`. A forecasting output holds one time series per variable, and
 * `seriesErrors` has each series' squared error relative to its variance.
 */
function computeSeriesErrorP90(comparisons: readonly OutputComparison[]): number {
  const errors = comparisons.flatMap(({ seriesErrors = [] }) => seriesErrors);
  return quantile(errors, 0.9);
}

/** Returns the percentage of examples whose reference class is in the candidate's top k, or null if the output is not class scores. */
function computeTopKAgreement(comparisons: readonly OutputComparison[], k: number): number | null {
  if (!comparisons.every(({ topClasses }) => topClasses)) return null;
  return (
    (100 * comparisons.filter(({ topClasses }) => topClasses && topClasses.referenceTopRank < k).length) /
    comparisons.length
  );
}

/** Collects both models' outputs sample by sample, and computes the metrics from them. */
export class MetricAccumulator {
  /**
   * The number of examples added so far, which the public result calls `samples`. A `Sample` has one entry in `names`
   * for each example.
   */
  exampleCount = 0;
  readonly #comparisonsByOutput = new Map<string, OutputComparison[]>();
  readonly #evaluated: EvaluatedExample[] = [];
  readonly #integerOutputs = new Set<string>();
  readonly #nonEmptyOutputs = new Set<string>();
  readonly #queue: ExamplePair[] = [];
  #addedElementCount = 0;
  #setup?: MetricSetup;

  /** `inferSchema` is called once, with the reference's first examples. */
  constructor(
    private readonly inferSchema = (examples: readonly ExampleOutputs[]): OutputSchema =>
      inferOutputSchema(NO_TASK, examples),
    private readonly matchImage?: DetectionMatcher,
  ) {}

  /** Adds both models' outputs for one sample. Outputs that the candidate lacks are ignored. */
  add(sample: Sample, referenceOutputs: NamedTensors, candidateOutputs: NamedTensors): void {
    this.exampleCount += sample.names.length;
    const sharedOutputs = Object.fromEntries(
      Object.entries(referenceOutputs).flatMap(([name, tensor]) =>
        candidateOutputs[name] ? [[name, ignoreSkippedPadding(tensor, candidateOutputs[name], sample.feed)]] : [],
      ),
    );
    const candidates = splitIntoExamples(sample, candidateOutputs);
    for (const [item, reference] of splitIntoExamples(sample, sharedOutputs).entries()) {
      const candidate = candidates[item] ?? candidates[0];
      this.#queue.push({ sample: sample.names[item] ?? sample.names[0], reference, candidate });
    }
    this.#addedElementCount += countValues(sharedOutputs);
    const canInferSchema =
      this.#queue.length >= SCHEMA_INFERENCE_LIMITS.exampleCount ||
      this.#addedElementCount >= SCHEMA_INFERENCE_LIMITS.elementCount;
    if (this.#setup || canInferSchema) this.#flush();
  }

  /** Evaluates the queued examples, after inferring the schema from them if there is none yet. */
  #flush(): MetricSetup {
    if (!this.#setup) {
      const schema = this.inferSchema(this.#queue.map(({ reference }) => reference));
      const evaluators = schema.heads.map(createHeadEvaluator);
      this.#setup = { schema, evaluators, trackedSlices: listTrackedSlices(schema) };
    }
    for (const pair of this.#queue.splice(0)) this.#evaluate(pair, this.#setup);
    return this.#setup;
  }

  #matchDetections(pair: ExamplePair, evaluators: readonly HeadEvaluator[]): EvaluatedExample['matches'] {
    const detect = evaluators.find((evaluator) => evaluator.detect)?.detect;
    if (!detect) return undefined;
    const [reference, candidate] = [pair.reference, pair.candidate].map((example) =>
      this.matchImage?.(pair.sample, (inputSize) => detect(example, inputSize)),
    );
    return reference && candidate && { reference, candidate };
  }

  #evaluate(pair: ExamplePair, { schema, evaluators, trackedSlices }: MetricSetup): void {
    const results = evaluators.map((evaluator) => evaluator.evaluate(pair.reference, pair.candidate));
    // A task may substitute other tensors for its outputs, such as spectrograms for waveforms. These `sqnrTensors` are
    // too large to store.
    this.#evaluated.push({
      exampleName: pair.sample,
      results: results.map(({ sqnrTensors: _, ...result }) => result),
      matches: this.#matchDetections(pair, evaluators),
    });

    // Where the model sorts an output's rows (`rankedOutputs`), as with TopK or NMS, the two models' rows are paired
    // before comparing.
    let [reference, candidate] = alignRows(pair.reference, pair.candidate, schema.rankedOutputs);
    for (const { sqnrTensors } of results) {
      if (!sqnrTensors) continue;
      const [referenceSubstitutes, candidateSubstitutes] = sqnrTensors;
      reference = { ...reference, ...referenceSubstitutes };
      candidate = { ...candidate, ...candidateSubstitutes };
    }
    for (const { accumulator } of trackedSlices) {
      const { output } = accumulator.slice;
      if (reference[output]) accumulator.add(reference[output], candidate[output]);
    }
    for (const name of Object.keys(reference))
      this.#addComparison(pair.sample, name, reference[name], candidate[name], schema);
  }

  #addComparison(
    sample: string,
    name: string,
    reference: OutputTensor,
    candidate: OutputTensor,
    { columnGroups, rankedOutputs }: OutputSchema,
  ): void {
    const areClassScores =
      isSingleVector(reference) &&
      candidate.values.length === reference.values.length &&
      !reference.isInteger &&
      !rankedOutputs.includes(name);
    const comparisons = this.#comparisonsByOutput.get(name) ?? [];
    this.#comparisonsByOutput.set(name, comparisons);
    const groups = columnGroups[name] ?? SINGLE_GROUP;
    comparisons.push(compareOutput(sample, reference, candidate.values, groups, areClassScores));
    if (reference.isInteger) this.#integerOutputs.add(name);
    if (reference.values.length || candidate.values.length) this.#nonEmptyOutputs.add(name);
  }

  /** What each output means. */
  get schema(): OutputSchema {
    return this.#flush().schema;
  }

  get evaluatedExamples(): readonly EvaluatedExample[] {
    this.#flush();
    return this.#evaluated;
  }

  /** For each output's name, its comparison on each example. */
  get comparisonsByOutput(): ReadonlyMap<string, OutputComparison[]> {
    this.#flush();
    return this.#comparisonsByOutput;
  }

  /**
   * Returns the signal and noise energy on each example, for each output or for each separately measured group of its
   * columns (such as boxes and scores). Integer outputs are left out unless there are no others. An output of time
   * series has a single entry, whose noise / signal is the 90th percentile of its series' relative errors.
   */
  groupEnergies(): { output: string; signal: number[]; noise: number[] }[] {
    const allOutputs = [...this.comparisonsByOutput];
    const floatOutputs = allOutputs.filter(([name]) => !this.#integerOutputs.has(name));
    return (floatOutputs.length ? floatOutputs : allOutputs).flatMap(([output, comparisons]) => {
      if (comparisons[0].seriesErrors) return { output, signal: [1], noise: [computeSeriesErrorP90(comparisons)] };
      return comparisons[0].signal.map((_, group) => ({
        output,
        signal: comparisons.map(({ signal }) => signal[group]),
        noise: comparisons.map(({ noise }) => noise[group]),
      }));
    });
  }

  /** Returns whether an output has an integer type, as class indices do. */
  isIntegerOutput(output: string): boolean {
    return this.#integerOutputs.has(output);
  }

  /** Returns each task head's agreement, and the SQNR of the outputs that no agreement covers. */
  agreementSummary(): AgreementSummary {
    const { schema, trackedSlices } = this.#flush();
    const resultsByExample = this.#evaluated.map(({ results }) => results);
    const getWorstTenthSeriesSqnr = (output: string): number => {
      const comparisons = this.#comparisonsByOutput.get(output);
      return comparisons?.[0].seriesErrors ? decibels(1, computeSeriesErrorP90(comparisons)) : Infinity;
    };
    return summarizeAgreement(schema, resultsByExample, trackedSlices, getWorstTenthSeriesSqnr);
  }

  /**
   * Returns each output's metrics. Of the public fields, `worstTenth` is the SQNR that a tenth of the time series fall
   * below, `indices` marks an integer output, and `measured` is false for an output that was always empty.
   */
  #summarizeOutputs(): OutputFidelity[] {
    return [...this.comparisonsByOutput].map(([name, comparisons]) => {
      const groupSqnrs = comparisons[0].signal.map((_, group) => {
        const totalSignal = sum(comparisons.map(({ signal }) => signal[group]));
        const totalNoise = sum(comparisons.map(({ noise }) => noise[group]));
        return decibels(totalSignal, totalNoise);
      });
      return {
        name,
        sqnr: Math.min(...groupSqnrs),
        ...(comparisons[0].seriesErrors && { worstTenth: decibels(1, computeSeriesErrorP90(comparisons)) }),
        cosine: sum(comparisons.map(({ cosine }) => cosine)) / comparisons.length,
        worstCosine: comparisons.reduce((worst, { cosine }) => Math.min(worst, cosine), 1),
        top1Agreement: computeTopKAgreement(comparisons, 1),
        top5Agreement: computeTopKAgreement(comparisons, 5),
        indices: this.#integerOutputs.has(name),
        measured: this.#nonEmptyOutputs.has(name),
      };
    });
  }

  /** Returns all metrics, in the form of the public `fidelity` result, which calls the agreement `answers`. */
  summary(): Fidelity {
    return { samples: this.exampleCount, answers: this.agreementSummary(), outputs: this.#summarizeOutputs() };
  }
}
