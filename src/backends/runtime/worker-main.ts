/**
 * The entry point of each worker thread in the pool of threads.ts. It runs the tasks that it receives, one at a time,
 * and posts each result back.
 */

import { parentPort, workerData } from 'node:worker_threads';
import { listTransferables, type TaskReply, type TaskRequest, WORKER_STATE } from './threads.js';
import { takeRuntimeUsage } from './usage.js';

/** One integer in memory that is shared with the main thread. It holds a `WORKER_STATE`. */
const sharedState: Int32Array = workerData;

/**
 * Atomically changes the state if it is still `from`, and returns whether it was. The main thread may have set it to
 * `stopping`.
 */
function tryChangeState(from: number, to: number): boolean {
  return Atomics.compareExchange(sharedState, 0, from, to) === from;
}

function sendReply(reply: TaskReply): void {
  parentPort?.postMessage(reply, listTransferables(reply));
}

/**
 * Imports the requested function, runs it, and replies with its result or its error. The reply's `usage` counts and
 * times this thread's ONNX Runtime sessions and runs since the previous reply.
 */
async function runTask({ url, name, input }: TaskRequest): Promise<void> {
  if (!tryChangeState(WORKER_STATE.idle, WORKER_STATE.busy)) return;
  try {
    const taskModule = await import(url);
    const result = await taskModule[name](input);
    sendReply({ result, usage: takeRuntimeUsage() });
  } catch (error) {
    sendReply({ error, usage: takeRuntimeUsage() });
  }
  if (tryChangeState(WORKER_STATE.busy, WORKER_STATE.idle)) return;
  // The process is exiting, and the main thread is waiting for this task to end.
  Atomics.store(sharedState, 0, WORKER_STATE.stopped);
  Atomics.notify(sharedState, 0);
}

let queue = Promise.resolve();
parentPort?.on('message', (request: TaskRequest) => {
  queue = queue.then(() => runTask(request));
});
