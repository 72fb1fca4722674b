// What each worker of `threads.ts` runs.

import { parentPort, workerData as state } from 'node:worker_threads';
import { listTransferables, type TaskReply, type TaskRequest, WORKER_STATE } from './threads.js';
import { takeUsage } from './usage.js';

function send(reply: TaskReply): void {
  parentPort?.postMessage(reply, listTransferables(reply));
}

async function answer({ url, name, input }: TaskRequest): Promise<void> {
  if (Atomics.compareExchange(state, 0, WORKER_STATE.idle, WORKER_STATE.busy) !== WORKER_STATE.idle) return;
  try {
    const result = await (await import(url))[name](input);
    send({ result, usage: takeUsage() });
  } catch (error) {
    send({ error, usage: takeUsage() });
  }
  if (Atomics.compareExchange(state, 0, WORKER_STATE.busy, WORKER_STATE.idle) === WORKER_STATE.busy) return;
  // The main thread is waiting to exit.
  Atomics.store(state, 0, WORKER_STATE.stopped);
  Atomics.notify(state, 0);
}

let last = Promise.resolve();
parentPort?.on('message', (request: TaskRequest) => {
  last = last.then(() => answer(request));
});
