/** Source maps make stack traces name lines of `src/`. They slow the start, so they are off unless `--debug` asks for them. */

/** Returns the Node flags that give a child process or a worker thread source maps, if this thread has them. */
export function getSourceMapFlags(): string[] {
  return process.sourceMapsEnabled ? ['--enable-source-maps'] : [];
}
