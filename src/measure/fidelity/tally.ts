import type { Choice } from '../../api/choices.js';
import type { Answers, Fidelity, OutputFidelity } from '../../api/measures.js';
import type { Dataset, Sample } from '../../data/dataset.js';
import { Graph } from '../../graph/graph.js';
import { type Feed, type Session, withSessions } from '../../runtime/session.js';
import { decibels, sum } from '../../support/math.js';
import { isVector } from '../answers/columns.js';
import { answersOf, NO_TASK, recognizeTask } from '../answers/recognize.js';
import type { Example, Task, Verdict } from '../answers/task.js';
import { alignRows, rankedOutputs } from './align-rows.js';
import { type Comparison, compare } from './compare.js';
import { examplesOf, valueCount } from './examples.js';
import { type Parts, partsOf } from './parts.js';

/** The FP32 model, and the kind of answer that the user says it gives. */
export interface Original {
  graph: Graph;
  task?: Choice<'task'>;
}

/** How to read the outputs is worked out from the first examples: this many, or this many values. */
const STUDIED = { examples: 200, values: 2 ** 22 };

export interface JudgedExample {
  sample: string;
  verdicts: Verdict[];
}

/** Two models' outputs, compared example by example. */
export class Tally {
  samples = 0;
  readonly #comparisons = new Map<string, Comparison[]>();
  readonly #judged: JudgedExample[] = [];
  readonly #indices = new Set<string>();
  readonly #waiting: { sample: string; want: Example; got: Example }[] = [];
  #waitingValues = 0;
  #reading?: { task: Task; parts: Map<string, Parts>; ranked: string[] };

  constructor(private readonly original: Original = { graph: new Graph(0), task: 'none' }) {}

  add(sample: Sample, want: Feed, got: Feed): void {
    this.samples += sample.names.length;
    const shared = Object.fromEntries(Object.entries(want).filter(([name]) => got[name]));
    const theirs = examplesOf(sample, got);
    for (const [row, ours] of examplesOf(sample, shared).entries()) {
      this.#waiting.push({ sample: sample.names[row] ?? sample.names[0], want: ours, got: theirs[row] ?? theirs[0] });
    }
    this.#waitingValues += valueCount(shared);
    if (this.#reading || this.#waiting.length >= STUDIED.examples || this.#waitingValues >= STUDIED.values)
      this.#catchUp();
  }

  #catchUp(): void {
    if (!this.#waiting.length) return;
    const { graph, task } = this.original;
    const examples = this.#waiting.map(({ want }) => want);
    this.#reading ??= {
      task: recognizeTask(graph, examples, task),
      parts: new Map(Object.keys(examples[0]).map((name) => [name, partsOf(examples, name)])),
      ranked: rankedOutputs(graph),
    };
    for (const { sample, want, got } of this.#waiting.splice(0)) {
      this.#judged.push({ sample, verdicts: this.#reading.task.judge(want, got) });
      const [ours, theirs] = alignRows(want, got, this.#reading.ranked);
      for (const [name, parts] of this.#reading.parts) {
        const output = ours[name];
        const { values } = theirs[name];
        const oneVector =
          isVector(output) &&
          output.values.length === Math.max(...output.dims) &&
          values.length === output.values.length;
        const list = this.#comparisons.get(name) ?? [];
        this.#comparisons.set(name, list);
        list.push(
          compare(sample, output, values, parts, oneVector && !output.integer && !this.#reading.ranked.includes(name)),
        );
        if (output.integer) this.#indices.add(name);
      }
    }
  }

  get task(): Task {
    this.#catchUp();
    return this.#reading?.task ?? NO_TASK;
  }

  get judged(): readonly JudgedExample[] {
    this.#catchUp();
    return this.#judged;
  }

  get outputs(): ReadonlyMap<string, Comparison[]> {
    this.#catchUp();
    return this.#comparisons;
  }

  /** Each example's signal and noise, for each part of each output. Indices count only where there is nothing else. */
  parts(): { output: string; signal: number[]; noise: number[] }[] {
    const all = [...this.outputs];
    const values = all.filter(([name]) => !this.#indices.has(name));
    return (values.length ? values : all).flatMap(([output, list]) =>
      list[0].signal.map((_, part) => ({
        output,
        signal: list.map(({ signal }) => signal[part]),
        noise: list.map(({ noise }) => noise[part]),
      })),
    );
  }

  holdsIndices(output: string): boolean {
    return this.#indices.has(output);
  }

  answers(): Answers {
    return answersOf(
      this.task,
      this.judged.map(({ verdicts }) => verdicts),
    );
  }

  #outputFigures(): OutputFidelity[] {
    return [...this.outputs].map(([name, list]) => {
      const agreement = (within: number): number | null =>
        list.every(({ scores }) => scores)
          ? (100 * list.filter(({ scores }) => scores && scores.rankOfWanted < within).length) / list.length
          : null;
      const byPart = list[0].signal.map((_, part) =>
        decibels(sum(list.map(({ signal }) => signal[part])), sum(list.map(({ noise }) => noise[part]))),
      );
      return {
        name,
        sqnr: Math.min(...byPart),
        cosine: sum(list.map(({ cosine }) => cosine)) / list.length,
        worstCosine: list.reduce((worst, { cosine }) => Math.min(worst, cosine), 1),
        top1Agreement: agreement(1),
        top5Agreement: agreement(5),
        indices: this.#indices.has(name),
      };
    });
  }

  summary(): Fidelity {
    return { samples: this.samples, answers: this.answers(), outputs: this.#outputFigures() };
  }
}

/** Streams the data once through FP32's session, which comes first, and every other. */
export async function compareSessions(
  original: Original,
  [first, ...rest]: readonly Pick<Session, 'run'>[],
  data: Dataset,
): Promise<Tally[]> {
  const tallies = rest.map(() => new Tally(original));
  for await (const sample of data.stream('Comparing')) {
    const want = await first.run(sample.feed);
    for (const [index, session] of rest.entries()) tallies[index].add(sample, want, await session.run(sample.feed));
  }
  return tallies;
}

export function compareModels(original: Original, others: readonly Graph[], data: Dataset): Promise<Tally[]> {
  return withSessions([original.graph, ...others], {}, (sessions) => compareSessions(original, sessions, data));
}
