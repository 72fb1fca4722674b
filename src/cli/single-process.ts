/**
 * Runs a library call in the command line's own process, where Node's debugger and profiler can see it.
 * `KENOSIS_SINGLE_PROCESS=1` selects this in place of `supervise.ts`.
 */

import {
  type CommandName,
  type CommandResult,
  INTERRUPT_SIGNALS,
  type LibraryCall,
  type Outcome,
  toFailure,
} from './messages.js';
import type { Terminal } from './terminal.js';

/**
 * Copies a message through JSON, as the channel to a child process does. That drops `undefined` and turns `Infinity`
 * into `null`, so both ways of running a command see the same values.
 */
function copyAsIpc<Message>(message: unknown): Message {
  return JSON.parse(JSON.stringify(message));
}

/** Runs a library function in this process. The promise never rejects: an error or an interruption resolves to a failure. */
export async function runInThisProcess<Name extends CommandName>(
  call: LibraryCall<Name>,
  terminal: Terminal,
): Promise<Outcome<CommandResult<Name>>> {
  const interruption = new AbortController();
  // The first signal ends the work in good order, which lets Node write its profile. A second one kills the process.
  for (const signal of INTERRUPT_SIGNALS) process.once(signal, () => interruption.abort());
  try {
    // A static import would make every command, `--help` included, load the whole library.
    const { callLibrary } = await import('./call-library.js');
    return copyAsIpc(await callLibrary(copyAsIpc(call), (message) => terminal.show(message), interruption.signal));
  } catch (error) {
    return { failure: toFailure(error) };
  }
}
