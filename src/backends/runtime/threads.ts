import { availableParallelism } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { isTypedArray } from 'node:util/types';
import { Worker } from 'node:worker_threads';
import { loadRuntime } from './load.js';
import { addUsage, type RuntimeUsage } from './usage.js';

/** The main thread feeds the workers, and cannot keep more of them busy. */
const MOST_WORKERS = 7;

const WORKERS = Math.min(MOST_WORKERS, availableParallelism() - 1);

/** One task at work, and one waiting, so that a worker never stands idle. */
const TASKS_A_WORKER = 2;

/** How many tasks to have under way, so that every thread has work. */
export const MAX_CONCURRENT_TASKS = 1 + TASKS_A_WORKER * WORKERS;

/** A worker cannot load TypeScript, so it takes the built files even where the caller runs from the source. */
const BUILT = new URL('../../../dist/', import.meta.url);

/** A worker's garbage is mostly large arrays, which a small nursery frees sooner. */
const NURSERY_MB = 4;

const LONGEST_TASK_MS = 10_000;

/** What a worker is doing, in memory that it shares with the main thread. */
export const WORKER_STATE = { idle: 0, busy: 1, stopping: 2, stopped: 3 };

/** The runtime aborts the process if that ends under a worker's call, so an exit waits for the task at hand. */
function stop(state: Int32Array): void {
  const wasBusy = Atomics.exchange(state, 0, WORKER_STATE.stopping) === WORKER_STATE.busy;
  if (wasBusy) Atomics.wait(state, 0, WORKER_STATE.stopping, LONGEST_TASK_MS);
}

export interface TaskRequest {
  url: string;
  name: string;
  input: unknown;
}

export type TaskReply = { usage: RuntimeUsage } & ({ result: unknown } | { error: unknown });

/** Plain data with a copy of each typed array. Left to `postMessage`, a view would bring its whole buffer along. */
function withOwnArrays(data: unknown): unknown {
  // A Buffer's own `slice` makes no copy.
  if (isTypedArray(data)) return Uint8Array.prototype.slice.call(data);
  if (Array.isArray(data)) return data.map(withOwnArrays);
  if (!data || typeof data !== 'object') return data;
  return Object.fromEntries(Object.entries(data).map(([key, item]) => [key, withOwnArrays(item)]));
}

/** To move to another thread, and not to copy. */
export function listTransferables(data: unknown): ArrayBuffer[] {
  if (isTypedArray(data)) return data.buffer instanceof ArrayBuffer ? [data.buffer] : [];
  return data && typeof data === 'object' ? Object.values(data).flatMap(listTransferables) : [];
}

interface Waiting {
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** A worker that takes calls in order. It starts at the first, and does not keep the process alive while idle. */
class Thread {
  readonly #waiting: Waiting[] = [];
  #worker?: Worker;

  get load(): number {
    return this.#waiting.length;
  }

  #start(): Worker {
    const state = new Int32Array(new SharedArrayBuffer(4));
    process.once('exit', () => stop(state));
    const options = { workerData: state, execArgv: [], resourceLimits: { maxYoungGenerationSizeMb: NURSERY_MB } };
    const worker = new Worker(new URL('backends/runtime/worker-main.js', BUILT), options);
    worker.on('message', (reply: TaskReply) => this.#settle(reply));
    worker.on('error', (error) => {
      this.#worker = undefined;
      for (const { reject } of this.#waiting.splice(0)) reject(error);
    });
    return worker;
  }

  #settle(reply: TaskReply): void {
    const waiting = this.#waiting.shift();
    if (!this.load) this.#worker?.unref();
    addUsage(reply.usage);
    if ('error' in reply) waiting?.reject(reply.error);
    else waiting?.resolve(reply.result);
  }

  call<Input, Result>(file: string, task: (input: Input) => Promise<Result>, input: Input): Promise<Result> {
    return new Promise((resolve, reject) => {
      const request: TaskRequest = { url: new URL(file, BUILT).href, name: task.name, input: withOwnArrays(input) };
      this.#worker ??= this.#start();
      this.#worker.postMessage(request, listTransferables(request));
      this.#worker.ref();
      this.#waiting.push({ resolve, reject });
    });
  }
}

const workers = Array.from({ length: WORKERS }, () => new Thread());

let isMainBusy = false;

/**
 * Does a task on the least busy worker, or on the main thread if they all have enough to do. `file` is the module that
 * exports the task. Its input and its result must be plain data.
 */
export async function runOnAnyThread<Input, Result>(
  file: string,
  task: (input: Input) => Promise<Result>,
  input: Input,
): Promise<Result> {
  // A worker cannot set the variable that turns the runtime's telemetry off.
  await loadRuntime();
  // The replies that have come in say who is free.
  await nextTurn();
  const [worker] = workers.toSorted((a, b) => a.load - b.load);
  if (worker && (worker.load < TASKS_A_WORKER || isMainBusy)) return worker.call(file, task, input);
  isMainBusy = true;
  try {
    return await task(input);
  } finally {
    isMainBusy = false;
  }
}

/** Fewer weights are rounded sooner than sent, and more would take much memory to copy. */
export const isWorthSendingToWorker = ({ length }: Float32Array): boolean => length >= 2 ** 16 && length <= 2 ** 24;
