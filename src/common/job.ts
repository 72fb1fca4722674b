import { setImmediate as nextTurn } from 'node:timers/promises';
import { createAbortError } from './errors.js';

export interface Progress {
  /** A few words for people, such as "Calibrating". Not a stable identifier. */
  stage: string;
  done: number;
  total: number;
  /** Which of a long command's steps the stage belongs to, from 1. Absent for a short command. */
  step?: number;
  steps?: number;
}

export interface JobOptions {
  onProgress?: (progress: Progress) => void;
  onWarning?: (message: string) => void;
  /** Gets each line of the log that `--verbose` prints. The wording is not stable. */
  onLog?: (line: string) => void;
  signal?: AbortSignal;
}

/** The steps of `quantize` and `ablate`. */
const STEPS = ['prepare', 'choose', 'calibrate', 'refine', 'check', 'write'] as const;

export type JobStep = (typeof STEPS)[number];

/** The last stage, from which on there are files beside the output. */
export const WRITING_STAGE = 'Writing';

/** One call's line to its caller: progress and warnings out, cancellation in. */
export class Job {
  readonly warnings: string[] = [];
  #lastTurn = 0;
  #place: Pick<Progress, 'step' | 'steps'> = {};

  readonly #seconds = { prepare: 0, choose: 0, calibrate: 0, refine: 0, check: 0, write: 0 };
  #current?: { step: JobStep; since: number };

  constructor(private readonly options: JobOptions = {}) {}

  warn(message: string): void {
    if (this.warnings.includes(message)) return;
    this.warnings.push(message);
    this.options.onWarning?.(message);
  }

  /** Whether anyone reads the log, for lines that take work to write. */
  get isLogging(): boolean {
    return this.options.onLog !== undefined;
  }

  log(line: string): void {
    this.options.onLog?.(line);
  }

  #leaveStep(): void {
    if (!this.#current) return;
    const { step, since } = this.#current;
    const seconds = (performance.now() - since) / 1000;
    this.#seconds[step] += seconds;
    this.#current = undefined;
    this.log(`Step ${step} took ${seconds.toFixed(2)} s`);
  }

  /** Ends the last step. */
  finish(): Record<JobStep, number> {
    this.#leaveStep();
    return this.seconds();
  }

  /** Of the steps that have ended. One that ran several times has their sum. */
  seconds(): Record<JobStep, number> {
    return { ...this.#seconds };
  }

  enterStep(step: JobStep): void {
    if (step === this.#current?.step) return;
    this.#leaveStep();
    this.#current = { step, since: performance.now() };
    this.#place = { step: STEPS.indexOf(step) + 1, steps: STEPS.length };
  }

  /** For waiting on the caller's own code, which may never answer. */
  async unlessAborted<T>(waiting: T | Promise<T>): Promise<T> {
    const { signal } = this.options;
    let stop = (): void => {};
    const stopped = new Promise<never>((_, reject) => {
      stop = () => reject(createAbortError(signal?.reason));
    });
    signal?.addEventListener('abort', stop);
    if (signal?.aborted) stop();
    try {
      return await Promise.race([stopped, waiting]);
    } finally {
      signal?.removeEventListener('abort', stop);
    }
  }

  /** Also the place where long work lets the event loop turn, and stops if asked. */
  async reportProgress(stage: string, done = 0, total = 1): Promise<void> {
    this.options.onProgress?.({ stage, done, total, ...this.#place });
    if (performance.now() - this.#lastTurn > 20) {
      await nextTurn();
      this.#lastTurn = performance.now();
    }
    this.throwIfAborted();
  }

  /** The items, with a step before each. */
  async *withProgress<Item>(stage: string, items: readonly Item[]): AsyncGenerator<Item> {
    for (const [done, item] of items.entries()) {
      await this.reportProgress(stage, done, items.length);
      yield item;
    }
  }

  throwIfAborted(): void {
    const { signal } = this.options;
    if (signal?.aborted) throw createAbortError(signal.reason);
  }
}
