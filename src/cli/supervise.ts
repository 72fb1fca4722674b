/**
 * Runs a library call in a child process, and relays its messages to the terminal.
 *
 * ONNX Runtime blocks its thread for the whole of a load or an inference. So only a separate process can respond to Ctrl-C
 * at once, or tell the user that the system killed the work for lack of memory.
 */

import { fork } from 'node:child_process';
import { tmpdir } from 'node:os';
import { createAbortError, createOutOfMemoryError, OUT_OF_MEMORY_PATTERN } from '../common/errors.js';
import { WRITING_STAGE } from '../common/job.js';
import { getSourceMapFlags } from '../common/source-maps.js';
import { createTemporaryFolder, removeAbandonedFolders, type TemporaryFolder } from '../common/temporary-folder.js';
import {
  type CommandName,
  type CommandResult,
  INTERRUPT_SIGNALS,
  type LibraryCall,
  type Outcome,
  toFailure,
  type WorkerMessage,
} from './messages.js';
import type { Terminal } from './terminal.js';

/** How long an interrupted worker may take to stop before it is killed. */
const STOP_GRACE_PERIOD_MS = 1000;
/** How long a worker may take to exit after it has sent its outcome. */
const EXIT_GRACE_PERIOD_MS = 3000;
/** How much of the end of the worker's stderr is kept, to explain a crash. */
const STDERR_TAIL_CHARACTERS = 2 ** 16;

/**
 * Environment variables that lower glibc's malloc thresholds (in bytes), so that freed memory returns to the system. By
 * default glibc keeps freed blocks of up to 32 MB, and with them the weights of every closed ONNX Runtime session.
 */
const MALLOC_ENVIRONMENT = { MALLOC_MMAP_THRESHOLD_: String(2 ** 21), MALLOC_TRIM_THRESHOLD_: String(2 ** 25) };

/**
 * Creates the worker's temporary folder, which this process removes even if the worker is killed.
 * Returns undefined if that fails. The worker then reports the problem, if it needs a temporary file.
 */
function tryCreateTemporaryFolder(): TemporaryFolder | undefined {
  try {
    removeAbandonedFolders(tmpdir());
    return createTemporaryFolder(tmpdir());
  } catch {
    return undefined;
  }
}

/** Creates the error for a worker that ended without a result. The system's out-of-memory killer sends SIGKILL. */
function createCrashError(signal: string | null, exitCode: number | null, stderr: string): Error {
  if (signal === 'SIGKILL' || OUT_OF_MEMORY_PATTERN.test(stderr)) return createOutOfMemoryError(stderr);
  return new Error(`the work ended with ${signal ?? `exit code ${exitCode}`}`, { cause: stderr });
}

/**
 * Runs a library function in a child process. The promise never rejects: a crash or an interruption resolves to a
 * failure.
 */
export function runInChildProcess<Name extends CommandName>(
  call: LibraryCall<Name>,
  terminal: Terminal,
): Promise<Outcome<CommandResult<Name>>> {
  const folder = tryCreateTemporaryFolder();
  const env = { ...MALLOC_ENVIRONMENT, ...process.env, ...(folder && { TMPDIR: folder.path, TEMP: folder.path }) };
  const worker = fork(new URL('./worker.js', import.meta.url), {
    env,
    execArgv: [...process.execArgv, ...getSourceMapFlags()],
    stdio: ['inherit', 'ignore', 'pipe', 'ipc'],
  });
  let outcome: Outcome<CommandResult<Name>> | undefined;
  let stderr = '';
  // The label of the worker's latest progress report.
  let stage = '';
  let isInterrupted = false;

  const killUnlessWriting = (): void => {
    // A worker that is writing the output stops promptly by itself, and must remove its partial files.
    if (stage !== WRITING_STAGE) worker.kill('SIGKILL');
  };
  const interrupt = (): void => {
    isInterrupted = true;
    if (worker.connected) worker.kill('SIGTERM');
    setTimeout(killUnlessWriting, STOP_GRACE_PERIOD_MS).unref();
  };
  for (const signal of INTERRUPT_SIGNALS) process.on(signal, interrupt);
  worker.stderr?.on('data', (text) => {
    stderr = `${stderr}${text}`.slice(-STDERR_TAIL_CHARACTERS);
  });
  worker.on('message', (message: WorkerMessage<CommandResult<Name>>) => {
    if ('progress' in message) stage = message.progress.stage;
    if (!('result' in message || 'failure' in message)) return terminal.show(message);
    outcome = message;
    // A config module may have left a timer or a connection open, which would keep the worker alive.
    setTimeout(() => worker.kill('SIGKILL'), EXIT_GRACE_PERIOD_MS).unref();
  });
  // The empty callback swallows a failed send. The worker's 'close' event then reports why it died.
  worker.send(call, () => {});

  return new Promise((resolve) => {
    const finish = (errorIfNoOutcome: Error): void => {
      folder?.remove();
      resolve(outcome ?? { failure: toFailure(isInterrupted ? createAbortError() : errorIfNoOutcome) });
    };
    worker.on('error', finish);
    worker.on('close', (exitCode, signal) => finish(createCrashError(signal, exitCode, stderr)));
  });
}
