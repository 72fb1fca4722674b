import { fork } from 'node:child_process';
import { tmpdir } from 'node:os';
import { createAbortError, createOutOfMemoryError, OUT_OF_MEMORY_PATTERN } from '../common/errors.js';
import { WRITING_STAGE } from '../common/job.js';
import { createTemporaryFolder, removeAbandonedFolders, type TemporaryFolder } from '../common/temporary-folder.js';
import {
  type CommandName,
  type Failure,
  failureOf,
  type LibraryCall,
  type ResultOf,
  type WorkerMessage,
} from './messages.js';
import type { Terminal } from './terminal.js';

/** How long the worker may take to stop by itself. */
const GRACE_MS = 1000;
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Left to itself, glibc keeps blocks of up to 32 MB once they are freed, and with them a closed session's weights. */
const RETURNING_MEMORY = { MALLOC_MMAP_THRESHOLD_: String(2 ** 21), MALLOC_TRIM_THRESHOLD_: String(2 ** 25) };

type Outcome<Result> = { result: Result } | { failure: Failure };

/** Nothing where the temporary folder cannot be written. The worker says so, if it needs one. */
function ownTemporaryFolder(): TemporaryFolder | undefined {
  try {
    removeAbandonedFolders(tmpdir());
    return createTemporaryFolder(tmpdir());
  } catch {
    return undefined;
  }
}

/** The system ends a process that has taken too much memory with SIGKILL. */
function deathOf(signal: string | null, code: number | null, stderr: string): Error {
  if (signal === 'SIGKILL' || OUT_OF_MEMORY_PATTERN.test(stderr)) return createOutOfMemoryError(stderr);
  return new Error(`the work ended with ${signal ?? `exit code ${code}`}`, { cause: stderr });
}

/**
 * Makes the call in a child process. ONNX Runtime blocks its thread for as long as a load or a run takes, so only
 * another process can answer Ctrl-C at once, or tell the user that memory ran out.
 */
export function supervise<Name extends CommandName>(
  call: LibraryCall<Name>,
  terminal: Terminal,
): Promise<Outcome<ResultOf<Name>>> {
  const folder = ownTemporaryFolder();
  const env = { ...RETURNING_MEMORY, ...process.env, ...(folder && { TMPDIR: folder.path, TEMP: folder.path }) };
  const worker = fork(new URL('./worker.js', import.meta.url), { env, stdio: ['inherit', 'ignore', 'pipe', 'ipc'] });
  let outcome: Outcome<ResultOf<Name>> | undefined;
  let stderr = '';
  let stage = '';
  let interrupted = false;

  const interrupt = (): void => {
    interrupted = true;
    if (worker.connected) worker.kill('SIGTERM');
    // While it writes it answers promptly, and has files of its own to remove.
    setTimeout(() => stage === WRITING_STAGE || worker.kill('SIGKILL'), GRACE_MS).unref();
  };
  for (const signal of SIGNALS) process.on(signal, interrupt);
  worker.stderr?.on('data', (text) => {
    stderr = `${stderr}${text}`.slice(-(2 ** 16));
  });
  worker.on('message', (message: WorkerMessage<ResultOf<Name>>) => {
    if ('progress' in message) {
      stage = message.progress.stage;
      terminal.progress(message.progress);
    } else if ('warning' in message) terminal.say('warning', 'yellow', message.warning);
    else if ('log' in message) terminal.line(message.log);
    else outcome = message;
  });
  worker.send(call, () => {});

  return new Promise((resolve) => {
    const finish = (otherwise: Error): void => {
      folder?.remove();
      resolve(outcome ?? { failure: failureOf(interrupted ? createAbortError() : otherwise) });
    };
    worker.on('error', finish);
    worker.on('close', (code, signal) => finish(deathOf(signal, code, stderr)));
  });
}
