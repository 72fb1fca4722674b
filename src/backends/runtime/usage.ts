/**
 * Counts the ONNX Runtime sessions and runs of this process, and the time that they take. Only the log and the
 * benchmarks read the counts. No decision depends on them.
 */

/**
 * The totals so far: the numbers of sessions loaded and of runs, and the time that each took. Each thread has its own
 * copy, and the main thread's includes what the workers have reported.
 */
export const runtimeUsage = { sessions: 0, loadSeconds: 0, runs: 0, runSeconds: 0 };

export type RuntimeUsage = typeof runtimeUsage;

/** Adds the usage that a worker thread has reported to the totals. */
export function addUsage(reported: RuntimeUsage): void {
  runtimeUsage.sessions += reported.sessions;
  runtimeUsage.loadSeconds += reported.loadSeconds;
  runtimeUsage.runs += reported.runs;
  runtimeUsage.runSeconds += reported.runSeconds;
}

/** Returns this thread's totals and resets them to zero, so that a worker reports each use once. */
export function takeRuntimeUsage(): RuntimeUsage {
  const snapshot = { ...runtimeUsage };
  Object.assign(runtimeUsage, { sessions: 0, loadSeconds: 0, runs: 0, runSeconds: 0 });
  return snapshot;
}

/**
 * Runs `work`, which loads a session or runs one, and adds one to `counter` and the elapsed time to the totals, even if
 * `work` fails.
 */
export async function trackUsage<T>(counter: 'sessions' | 'runs', work: () => Promise<T>): Promise<T> {
  const startMs = performance.now();
  try {
    return await work();
  } finally {
    runtimeUsage[counter]++;
    runtimeUsage[counter === 'runs' ? 'runSeconds' : 'loadSeconds'] += (performance.now() - startMs) / 1000;
  }
}

/** Returns the totals as a line for the log. */
export function describeUsage(): string {
  const { sessions, loadSeconds, runs, runSeconds } = runtimeUsage;
  return `ONNX Runtime took ${loadSeconds.toFixed(1)} s for ${sessions} sessions, and ${runSeconds.toFixed(1)} s for ${runs} runs`;
}
