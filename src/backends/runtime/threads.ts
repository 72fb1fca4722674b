/**
 * A pool of worker threads for the steps that spend their time in JavaScript: GPTQ, and the search for each layer's
 * smoothing scales, rotation and outlier channels.
 *
 * A *task* is an exported async function whose input and result are plain data. A worker finds it by its module's path
 * and its name.
 */

import { availableParallelism } from 'node:os';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { isTypedArray } from 'node:util/types';
import { Worker } from 'node:worker_threads';
import { getSourceMapFlags } from '../../common/source-maps.js';
import { loadRuntime } from './load.js';
import { addUsage, type RuntimeUsage } from './usage.js';

/** The maximum number of workers. The main thread cannot prepare tasks fast enough for more. */
const MAX_WORKERS = 7;

const WORKER_COUNT = Math.min(MAX_WORKERS, availableParallelism() - 1);

/** The length of a worker's queue: one task running and one waiting, so that the worker is never idle. */
const TASKS_PER_WORKER = 2;

/** The number of tasks that a caller should keep in flight, so that every worker and the main thread have work. */
export const MAX_CONCURRENT_TASKS = 1 + TASKS_PER_WORKER * WORKER_COUNT;

/**
 * The folder of the compiled files. A worker cannot load TypeScript, so it uses these even when the caller runs from
 * the sources.
 */
const DIST_URL = new URL('../../../dist/', import.meta.url);

/**
 * The size of V8's young generation in a worker. A worker's garbage is mostly large arrays, and a small size frees them
 * sooner.
 */
const YOUNG_GENERATION_MB = 4;

/** The longest that an exiting process waits for a worker's current task. */
const EXIT_TIMEOUT_MS = 10_000;

/**
 * For a layer with fewer weights than this, quantizing them on the main thread is faster than sending them to a worker.
 */
const MIN_WEIGHTS_TO_SEND = 2 ** 16;
/** For a layer with more weights than this, the worker's copy would take too much memory. */
const MAX_WEIGHTS_TO_SEND = 2 ** 24;

/** The states of a worker, which it keeps in memory that it shares with the main thread. */
export const WORKER_STATE = { idle: 0, busy: 1, stopping: 2, stopped: 3 };

/**
 * Tells a worker to stop, and waits for its current task. ONNX Runtime aborts the process if it exits during a call on
 * a worker.
 */
function stopWorker(sharedState: Int32Array): void {
  const wasBusy = Atomics.exchange(sharedState, 0, WORKER_STATE.stopping) === WORKER_STATE.busy;
  if (wasBusy) Atomics.wait(sharedState, 0, WORKER_STATE.stopping, EXIT_TIMEOUT_MS);
}

/** The message that asks a worker to run a task. */
export interface TaskRequest {
  /** The URL of the module that exports the task. */
  url: string;
  /** The name of the export. */
  name: string;
  input: unknown;
}

/** A worker's reply: the task's result or error, and the worker's use of ONNX Runtime since its last reply. */
export type TaskReply = { usage: RuntimeUsage } & ({ result: unknown } | { error: unknown });

/**
 * Deep-copies plain data, giving each typed array its own buffer. `postMessage` would copy the whole buffer behind a
 * view.
 */
function copyForTransfer(data: unknown): unknown {
  // The generic method is needed because a Node Buffer overrides `slice` to return a view.
  if (isTypedArray(data)) return Uint8Array.prototype.slice.call(data);
  if (Array.isArray(data)) return data.map(copyForTransfer);
  if (!data || typeof data !== 'object') return data;
  return Object.fromEntries(Object.entries(data).map(([key, item]) => [key, copyForTransfer(item)]));
}

/** Lists the buffers of all typed arrays in plain data, so that `postMessage` can move them without a copy. */
export function listTransferables(data: unknown): ArrayBuffer[] {
  if (isTypedArray(data)) return data.buffer instanceof ArrayBuffer ? [data.buffer] : [];
  return data && typeof data === 'object' ? Object.values(data).flatMap(listTransferables) : [];
}

/** The callbacks of a task that has been sent and has no reply yet. */
interface PendingTask {
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/**
 * One worker with its queue of tasks. The thread starts with the first task, and does not keep the process alive while
 * idle.
 */
class PoolWorker {
  readonly #pending: PendingTask[] = [];
  #worker?: Worker;

  get pendingCount(): number {
    return this.#pending.length;
  }

  #start(): Worker {
    const sharedState = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
    process.once('exit', () => stopWorker(sharedState));
    const worker = new Worker(new URL('backends/runtime/worker-main.js', DIST_URL), {
      workerData: sharedState,
      execArgv: getSourceMapFlags(),
      resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
    });
    worker.on('message', (reply: TaskReply) => this.#handleReply(reply));
    worker.on('error', (error) => {
      this.#worker = undefined;
      for (const { reject } of this.#pending.splice(0)) reject(error);
    });
    return worker;
  }

  /** Settles the oldest pending task. A worker replies in the order of the requests. */
  #handleReply(reply: TaskReply): void {
    const task = this.#pending.shift();
    if (!this.pendingCount) this.#worker?.unref();
    addUsage(reply.usage);
    if ('error' in reply) task?.reject(reply.error);
    else task?.resolve(reply.result);
  }

  run<Input, Result>(modulePath: string, task: (input: Input) => Promise<Result>, input: Input): Promise<Result> {
    return new Promise((resolve, reject) => {
      const url = new URL(modulePath, DIST_URL).href;
      const request: TaskRequest = { url, name: task.name, input: copyForTransfer(input) };
      this.#worker ??= this.#start();
      this.#worker.postMessage(request, listTransferables(request));
      this.#worker.ref();
      this.#pending.push({ resolve, reject });
    });
  }
}

const workers = Array.from({ length: WORKER_COUNT }, () => new PoolWorker());

let isMainThreadBusy = false;

/**
 * Runs a task on the least busy worker, or on the main thread if that is free and every worker's queue is full. A
 * single-core machine has no workers, so every task runs on the main thread.
 *
 * @param modulePath The path, within dist/, of the module that exports `task` under the function's own name.
 */
export async function runOnAnyThread<Input, Result>(
  modulePath: string,
  task: (input: Input) => Promise<Result>,
  input: Input,
): Promise<Result> {
  // Loading ONNX Runtime sets the environment variable that turns its telemetry off, which a worker cannot do.
  await loadRuntime();
  // Handle the replies that have already arrived, so that the queue lengths are current.
  await yieldToEventLoop();
  const [worker] = workers.toSorted((a, b) => a.pendingCount - b.pendingCount);
  if (worker && (worker.pendingCount < TASKS_PER_WORKER || isMainThreadBusy))
    return worker.run(modulePath, task, input);
  isMainThreadBusy = true;
  try {
    return await task(input);
  } finally {
    isMainThreadBusy = false;
  }
}

/** Returns whether a layer with these weights should be quantized through `runOnAnyThread`, and not directly. */
export function isWorthSendingToWorker(weights: Float32Array): boolean {
  return weights.length >= MIN_WEIGHTS_TO_SEND && weights.length <= MAX_WEIGHTS_TO_SEND;
}
