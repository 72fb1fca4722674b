import { setImmediate as nextTurn } from 'node:timers/promises';
import { aborted } from './errors.js';

export interface Progress {
  /** A few words for people, such as "Calibrating". Not a stable identifier. */
  stage: string;
  done: number;
  total: number;
}

export interface JobOptions {
  onProgress?: (progress: Progress) => void;
  onWarning?: (message: string) => void;
  signal?: AbortSignal;
}

/** The last stage, from which on there are files beside the output. */
export const WRITING = 'Writing';

/** One call's line to its caller: progress and warnings out, cancellation in. */
export class Job {
  readonly warnings: string[] = [];
  #lastTurn = 0;

  constructor(private readonly options: JobOptions = {}) {}

  warn(message: string): void {
    if (this.warnings.includes(message)) return;
    this.warnings.push(message);
    this.options.onWarning?.(message);
  }

  /** Also the place where long work lets the event loop turn, and stops if asked. */
  async step(stage: string, done = 0, total = 1): Promise<void> {
    this.options.onProgress?.({ stage, done, total });
    if (performance.now() - this.#lastTurn > 20) {
      await nextTurn();
      this.#lastTurn = performance.now();
    }
    this.throwIfAborted();
  }

  throwIfAborted(): void {
    const { signal } = this.options;
    if (signal?.aborted) throw aborted(signal.reason);
  }
}
