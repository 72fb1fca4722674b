/**
 * The child process that `supervise.ts` starts. It calls one function of the public API, and sends the progress and
 * outcome to its parent.
 */

import { Console } from 'node:console';
import { Writable } from 'node:stream';
import { callLibrary } from './call-library.js';
import { INTERRUPT_SIGNALS, type LibraryCall, type WorkerMessage } from './messages.js';

const interruption = new AbortController();
for (const signal of INTERRUPT_SIGNALS) process.on(signal, () => interruption.abort());
process.on('disconnect', () => interruption.abort());

/** Sends a message to the parent, and resolves once it has been handed over. */
function send(message: WorkerMessage<unknown>): Promise<unknown> {
  return new Promise((resolve) => process.send?.(message, undefined, {}, resolve));
}

// A config module's own output goes to the user's stderr, so that stdout holds only the result.
const userOutput = new Writable({
  write(chunk, _, done) {
    send({ log: String(chunk).trimEnd() });
    done();
  },
});
globalThis.console = new Console(userOutput);

async function handleCall(call: LibraryCall): Promise<void> {
  await send(await callLibrary(call, send, interruption.signal));
  // Disconnecting lets the process end naturally. ONNX Runtime can abort on process.exit().
  if (process.connected) process.disconnect();
}

process.once('message', handleCall);
