// The child process that `supervise.ts` starts.

import type { JobOptions } from '../common/job.js';
import { ablate, bench, inspect, quantize, validate } from '../index.js';
import { tune } from '../pipeline/commands/tune.js';
import { failureOf, type LibraryCall, type WorkerMessage } from './messages.js';

const COMMANDS = { ablate, bench, inspect, quantize, tune, validate };

const interruption = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => interruption.abort());
process.on('disconnect', () => interruption.abort());

function send(message: WorkerMessage<unknown>): Promise<unknown> {
  return new Promise((resolve) => process.send?.(message, undefined, {}, resolve));
}

async function work({ command, models, options, verbose }: LibraryCall): Promise<void> {
  const line: JobOptions = {
    signal: interruption.signal,
    onProgress: (progress) => send({ progress }),
    onWarning: (warning) => send({ warning }),
    onLog: verbose ? (log) => send({ log }) : undefined,
  };
  try {
    await send({ result: await Reflect.apply(COMMANDS[command], undefined, [...models, { ...options, ...line }]) });
  } catch (error) {
    await send({ failure: failureOf(error) });
  }
  // Not process.exit(): ONNX Runtime can abort when the process ends under it.
  if (process.connected) process.disconnect();
}

process.once('message', work);
