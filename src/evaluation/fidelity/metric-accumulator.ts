import type { Feed } from '../../backends/runtime/session.js';
import type { AgreementSummary, Fidelity, OutputFidelity } from '../../common/api/measures.js';
import { decibels, quantile, sum } from '../../common/math.js';
import type { Sample } from '../../data/dataset.js';
import { Graph } from '../../ir/graph/graph.js';
import { inferOutputSchema, type OutputSchema, type TaskEvidence } from '../output-schema/output-schema.js';
import { isSingleVector } from '../tasks/columns.js';
import type { Example, ExampleResult, HeadEvaluator, OutputTensor } from '../tasks/task.js';
import { createHeadEvaluator } from '../tasks/tasks.js';
import { listTrackedFields, summarizeAgreement, type TrackedField } from './agreement-summary.js';
import { alignRows } from './align-rows.js';
import { SINGLE_GROUP } from './column-groups.js';
import { compareOutput, type OutputComparison } from './compare-output.js';
import { countValues, splitIntoExamples } from './examples.js';

/** How to read the outputs is worked out from the first examples: this many, or this many values. */
export const SCHEMA_INFERENCE_LIMITS = { examples: 200, values: 2 ** 22 };

export interface EvaluatedExample {
  sample: string;
  /** One for each answer. */
  results: ExampleResult[];
}

const WITHOUT_ANSWERS: TaskEvidence = { graph: new Graph(0), task: 'none' };

const worstTenthIn = (list: readonly OutputComparison[]): number =>
  quantile(
    list.flatMap(({ series = [] }) => series),
    0.9,
  );

/** Two models' outputs, compared example by example. */
export class MetricAccumulator {
  samples = 0;
  readonly #comparisons = new Map<string, OutputComparison[]>();
  readonly #judged: EvaluatedExample[] = [];
  readonly #indices = new Set<string>();
  readonly #filled = new Set<string>();
  readonly #waiting: { sample: string; want: Example; got: Example }[] = [];
  #waitingValues = 0;
  #reading?: { schema: OutputSchema; judgings: HeadEvaluator[]; watched: TrackedField[] };

  /** `describe` gets FP32's first examples. */
  constructor(
    private readonly describe = (examples: readonly Example[]): OutputSchema =>
      inferOutputSchema(WITHOUT_ANSWERS, examples),
  ) {}

  add(sample: Sample, want: Feed, got: Feed): void {
    this.samples += sample.names.length;
    const shared = Object.fromEntries(Object.entries(want).filter(([name]) => got[name]));
    const theirs = splitIntoExamples(sample, got);
    for (const [row, ours] of splitIntoExamples(sample, shared).entries()) {
      this.#waiting.push({ sample: sample.names[row] ?? sample.names[0], want: ours, got: theirs[row] ?? theirs[0] });
    }
    this.#waitingValues += countValues(shared);
    if (
      this.#reading ||
      this.#waiting.length >= SCHEMA_INFERENCE_LIMITS.examples ||
      this.#waitingValues >= SCHEMA_INFERENCE_LIMITS.values
    )
      this.#catchUp();
  }

  #catchUp(): { schema: OutputSchema; watched: TrackedField[] } {
    if (!this.#reading) {
      const use = this.describe(this.#waiting.map(({ want }) => want));
      this.#reading = { schema: use, judgings: use.heads.map(createHeadEvaluator), watched: listTrackedFields(use) };
    }
    const { schema: use, judgings, watched } = this.#reading;
    for (const { sample, want, got } of this.#waiting.splice(0)) {
      const verdicts = judgings.map(({ evaluate: judge }) => judge(want, got));
      this.#judged.push({ sample, results: verdicts.map(({ substitutes: _, ...verdict }) => verdict) });
      const [ours, theirs] = alignRows(want, got, use.rankedOutputs).map(
        (example, side): Example =>
          Object.assign({}, example, ...verdicts.map(({ substitutes }) => substitutes?.[side])),
      );
      for (const { error } of watched)
        if (ours[error.field.output]) error.add(ours[error.field.output], theirs[error.field.output]);
      for (const [name, output] of Object.entries(ours)) this.#compare(sample, name, output, theirs[name], use);
    }
    return this.#reading;
  }

  #compare(
    sample: string,
    name: string,
    want: OutputTensor,
    { values }: OutputTensor,
    { columnGroups: parts, rankedOutputs: ranked }: OutputSchema,
  ): void {
    const areScores =
      isSingleVector(want) && values.length === want.values.length && !want.integer && !ranked.includes(name);
    const list = this.#comparisons.get(name) ?? [];
    this.#comparisons.set(name, list);
    list.push(compareOutput(sample, want, values, parts[name] ?? SINGLE_GROUP, areScores));
    if (want.integer) this.#indices.add(name);
    if (want.values.length || values.length) this.#filled.add(name);
  }

  get use(): OutputSchema {
    return this.#catchUp().schema;
  }

  get evaluatedExamples(): readonly EvaluatedExample[] {
    this.#catchUp();
    return this.#judged;
  }

  get outputs(): ReadonlyMap<string, OutputComparison[]> {
    this.#catchUp();
    return this.#comparisons;
  }

  /** Each example's signal and noise, for each part of each output. Indices count only where there is nothing else. */
  groupEnergies(): { output: string; signal: number[]; noise: number[] }[] {
    const all = [...this.outputs];
    const values = all.filter(([name]) => !this.#indices.has(name));
    return (values.length ? values : all).flatMap(([output, list]) => {
      if (list[0].series) return { output, signal: [1], noise: [worstTenthIn(list)] };
      return list[0].signal.map((_, part) => ({
        output,
        signal: list.map(({ signal }) => signal[part]),
        noise: list.map(({ noise }) => noise[part]),
      }));
    });
  }

  holdsIndices(output: string): boolean {
    return this.#indices.has(output);
  }

  agreementSummary(): AgreementSummary {
    const { schema: use, watched } = this.#catchUp();
    return summarizeAgreement(
      use,
      this.#judged.map(({ results: verdicts }) => verdicts),
      watched,
      (output) =>
        this.#comparisons.get(output)?.[0].series
          ? decibels(1, worstTenthIn(this.#comparisons.get(output) ?? []))
          : Infinity,
    );
  }

  #outputFigures(): OutputFidelity[] {
    return [...this.outputs].map(([name, list]) => {
      const agreement = (within: number): number | null =>
        list.every(({ scores }) => scores)
          ? (100 * list.filter(({ scores }) => scores && scores.referenceTopRank < within).length) / list.length
          : null;
      const byPart = list[0].signal.map((_, part) =>
        decibels(sum(list.map(({ signal }) => signal[part])), sum(list.map(({ noise }) => noise[part]))),
      );
      return {
        name,
        sqnr: Math.min(...byPart),
        ...(list[0].series && { worstTenth: decibels(1, worstTenthIn(list)) }),
        cosine: sum(list.map(({ cosine }) => cosine)) / list.length,
        worstCosine: list.reduce((worst, { cosine }) => Math.min(worst, cosine), 1),
        top1Agreement: agreement(1),
        top5Agreement: agreement(5),
        indices: this.#indices.has(name),
        measured: this.#filled.has(name),
      };
    });
  }

  summary(): Fidelity {
    return { samples: this.samples, answers: this.agreementSummary(), outputs: this.#outputFigures() };
  }
}
