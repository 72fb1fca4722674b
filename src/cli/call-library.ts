/** Calls one function of the public API for the command line, in the child process or in the command line's own. */

import type { JobOptions } from '../common/job.js';
import { ablate, bench, inspect, quantize, tune, validate } from '../index.js';
import { graphDumper } from '../passes/dump.js';
import { withDefaultOutput } from './default-output.js';
import { type JobMessage, type LibraryCall, type Outcome, toFailure } from './messages.js';

const COMMANDS = { ablate, bench, inspect, quantize, tune, validate };

/**
 * Makes a library call, and passes its progress, warnings and log lines to `send`. The promise never rejects: an error
 * resolves to a failure.
 */
export async function callLibrary(
  call: LibraryCall,
  send: (message: JobMessage) => void,
  signal: AbortSignal,
): Promise<Outcome<unknown>> {
  const { command, models, verbose } = call;
  const jobOptions: JobOptions = {
    signal,
    onProgress: (progress) => send({ progress }),
    onWarning: (warning) => send({ warning }),
    onLog: verbose ? (log) => send({ log }) : undefined,
  };
  if (graphDumper) graphDumper.print = (log) => send({ log });
  try {
    const options = await withDefaultOutput(call);
    return { result: await Reflect.apply(COMMANDS[command], undefined, [...models, { ...options, ...jobOptions }]) };
  } catch (error) {
    return { failure: toFailure(error) };
  } finally {
    graphDumper?.reportUnmatchedNames();
  }
}
