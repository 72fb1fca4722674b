/**
 * The child process that `supervise.ts` starts. It calls one function of the public API, and sends the progress and
 * outcome to its parent.
 */

import type { JobOptions } from '../common/job.js';
import { ablate, bench, inspect, quantize, tune, validate } from '../index.js';
import { type LibraryCall, toFailure, type WorkerMessage } from './messages.js';

const COMMANDS = { ablate, bench, inspect, quantize, tune, validate };

const interruption = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => interruption.abort());
process.on('disconnect', () => interruption.abort());

/** Sends a message to the parent, and resolves once it has been handed over. */
function send(message: WorkerMessage<unknown>): Promise<unknown> {
  return new Promise((resolve) => process.send?.(message, undefined, {}, resolve));
}

async function handleCall({ command, models, options, verbose }: LibraryCall): Promise<void> {
  const jobOptions: JobOptions = {
    signal: interruption.signal,
    onProgress: (progress) => send({ progress }),
    onWarning: (warning) => send({ warning }),
    onLog: verbose ? (log) => send({ log }) : undefined,
  };
  try {
    const result = await Reflect.apply(COMMANDS[command], undefined, [...models, { ...options, ...jobOptions }]);
    await send({ result });
  } catch (error) {
    await send({ failure: toFailure(error) });
  }
  // Disconnecting lets the process end naturally. ONNX Runtime can abort on process.exit().
  if (process.connected) process.disconnect();
}

process.once('message', handleCall);
