/**
 * The channel between one library call and its caller: progress, warnings and logs go out, and cancellation comes in.
 *
 * Progress has two levels. A *step* is one of six fixed phases of `quantize` or `ablate`. A *stage* is the loop that is
 * running now, such as one pass over the samples.
 */

import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { createAbortError, describeError, KenosisError } from './errors.js';

/** What `onProgress` receives. */
export interface Progress {
  /** A short label for the current work, such as "Calibrating". The wording may change between releases. */
  stage: string;
  /** How many of the stage's items are finished. */
  done: number;
  /** How many items the stage has. */
  total: number;
  /** The number of the current step, from 1. It never decreases. Only `quantize` and `ablate` have steps. */
  step?: number;
  /** How many steps there are. */
  steps?: number;
  /** The step's fixed name: Preparing, Planning, Calibrating, Quantizing, Evaluating or Writing. */
  stepName?: string;
}

/** The callbacks and the abort signal that every library function accepts. */
export interface JobOptions {
  /** Called often while the work runs. */
  onProgress?: (progress: Progress) => void;
  /** Called once for each distinct warning. The result's `warnings` lists them too. */
  onWarning?: (message: string) => void;
  /** Called with each line of the log that `--verbose` prints. The wording may change between releases. */
  onLog?: (line: string) => void;
  /** Cancels the call, which then rejects with the error code `aborted`. */
  signal?: AbortSignal;
}

/** The steps in order. Each `id` is a public key of the result's `seconds`, and each `name` is what progress shows. */
const STEPS = [
  { id: 'prepare', name: 'Preparing' }, // Opens the samples, checks the model, and applies the float rewrites.
  { id: 'choose', name: 'Planning' }, // Chooses each layer's precision.
  { id: 'calibrate', name: 'Calibrating' }, // Collects the activations' statistics.
  { id: 'refine', name: 'Quantizing' }, // Optimizes the ranges and the weights: equalization, clipping and rounding.
  { id: 'check', name: 'Evaluating' }, // Compares the result with FP32, and times it.
  { id: 'write', name: 'Writing' }, // Writes the output files.
] as const;

/** The id of a step. */
export type JobStep = (typeof STEPS)[number]['id'];

/** The label of the last stage. From then on there are partial files beside the output, which an interruption must remove. */
export const WRITING_STAGE = 'Writing';

/** Long work yields to the event loop at least this often, so that signals and timers are handled. */
const MAX_BLOCKING_MS = 20;

/** The state of one library call. */
export class Job {
  /** The distinct warnings so far, in order. */
  readonly warnings: string[] = [];
  /** When `reportProgress` last yielded to the event loop, by `performance.now()`. */
  #lastYieldMs = 0;
  /** The furthest step that was entered, as progress shows it. */
  #shownStep?: Required<Pick<Progress, 'step' | 'steps' | 'stepName'>>;

  readonly #seconds: Record<JobStep, number> = { prepare: 0, choose: 0, calibrate: 0, refine: 0, check: 0, write: 0 };
  /** The step that is being timed. */
  #timedStep?: { step: JobStep; startMs: number };

  constructor(private readonly options: JobOptions = {}) {}

  /** Records and reports a warning, unless the same text was reported before. */
  warn(message: string): void {
    if (this.warnings.includes(message)) return;
    this.warnings.push(message);
    this.options.onWarning?.(message);
  }

  /** The caller's abort signal, for work that can stop by itself. */
  get signal(): AbortSignal | undefined {
    return this.options.signal;
  }

  /** Whether anyone receives the log. Callers check this before they compute an expensive line. */
  get isLogging(): boolean {
    return this.options.onLog !== undefined;
  }

  /** Sends a line to the `--verbose` log. */
  log(line: string): void {
    this.options.onLog?.(line);
  }

  #stopTimingStep(): void {
    if (!this.#timedStep) return;
    const { step, startMs } = this.#timedStep;
    const seconds = (performance.now() - startMs) / 1000;
    this.#seconds[step] += seconds;
    this.#timedStep = undefined;
    this.log(`Step ${step} took ${seconds.toFixed(2)} s`);
  }

  /** Ends the last step, and returns the time that each step took. */
  finish(): Record<JobStep, number> {
    this.#stopTimingStep();
    return this.seconds();
  }

  /** Returns the time spent in each step so far, without the step that is still running. */
  seconds(): Record<JobStep, number> {
    return { ...this.#seconds };
  }

  /**
   * Starts a step. A run that quantizes more than once, for example to meet an accuracy target, re-enters earlier
   * steps. The time then counts toward the earlier step, but progress stays at the furthest step, so that it never goes
   * backwards.
   */
  enterStep(step: JobStep): void {
    if (step === this.#timedStep?.step) return;
    this.#stopTimingStep();
    this.#timedStep = { step, startMs: performance.now() };
    const index = STEPS.findIndex(({ id }) => id === step);
    if (index + 1 <= (this.#shownStep?.step ?? 0)) return;
    this.#shownStep = { step: index + 1, steps: STEPS.length, stepName: STEPS[index].name };
  }

  /**
   * Calls the user's own code, which may never finish, and rejects as soon as the job is aborted.
   *
   * @param description What the code is, as the subject of a sentence.
   * @throws KenosisError `invalid-data` if the code throws. Its error is the `cause`.
   */
  async callUserCode<T>(description: string, call: () => T | Promise<T>): Promise<T> {
    const { signal } = this.options;
    let onAbort = (): void => {};
    const aborted = new Promise<never>((_, reject) => {
      onAbort = () => reject(createAbortError(signal?.reason));
    });
    signal?.addEventListener('abort', onAbort);
    if (signal?.aborted) onAbort();
    try {
      return await Promise.race([aborted, (async () => call())()]);
    } catch (error) {
      if (error instanceof KenosisError) throw error;
      throw new KenosisError(
        'invalid-data',
        `${description} failed: ${describeError(error)}. Correct its code.`,
        error,
      );
    } finally {
      signal?.removeEventListener('abort', onAbort);
    }
  }

  /** Reports progress. This is also where long work yields to the event loop, and throws if the call was aborted. */
  async reportProgress(stage: string, done = 0, total = 1): Promise<void> {
    this.options.onProgress?.({ stage, done, total, ...this.#shownStep });
    if (performance.now() - this.#lastYieldMs > MAX_BLOCKING_MS) {
      await yieldToEventLoop();
      this.#lastYieldMs = performance.now();
    }
    this.throwIfAborted();
  }

  /** Yields each item, and reports progress before each. */
  async *withProgress<Item>(stage: string, items: readonly Item[]): AsyncGenerator<Item> {
    for (const [done, item] of items.entries()) {
      await this.reportProgress(stage, done, items.length);
      yield item;
    }
  }

  /** Throws a `KenosisError` with the code `aborted` if the caller's signal has fired. */
  throwIfAborted(): void {
    const { signal } = this.options;
    if (signal?.aborted) throw createAbortError(signal.reason);
  }
}
