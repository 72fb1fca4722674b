// What each worker of `threads.ts` runs.

import { parentPort, workerData as state } from 'node:worker_threads';
import { buffersIn, type Reply, type Request, STATE } from './threads.js';
import { takeUsage } from './usage.js';

function send(reply: Reply): void {
  parentPort?.postMessage(reply, buffersIn(reply));
}

async function answer({ url, name, input }: Request): Promise<void> {
  if (Atomics.compareExchange(state, 0, STATE.idle, STATE.busy) !== STATE.idle) return;
  try {
    const result = await (await import(url))[name](input);
    send({ result, usage: takeUsage() });
  } catch (error) {
    send({ error, usage: takeUsage() });
  }
  if (Atomics.compareExchange(state, 0, STATE.busy, STATE.idle) === STATE.busy) return;
  // The main thread is waiting to exit.
  Atomics.store(state, 0, STATE.stopped);
  Atomics.notify(state, 0);
}

let last = Promise.resolve();
parentPort?.on('message', (request: Request) => {
  last = last.then(() => answer(request));
});
