/** What this process has asked of the runtime so far, over all its threads. The log and the benchmarks read it, and no decision does. */
export const runtimeUsage = { sessions: 0, loadSeconds: 0, runs: 0, runSeconds: 0 };

export type RuntimeUsage = typeof runtimeUsage;

export function addUsage(more: RuntimeUsage): void {
  runtimeUsage.sessions += more.sessions;
  runtimeUsage.loadSeconds += more.loadSeconds;
  runtimeUsage.runs += more.runs;
  runtimeUsage.runSeconds += more.runSeconds;
}

/** What a worker has used since it last said so. */
export function takeUsage(): RuntimeUsage {
  const taken = { ...runtimeUsage };
  Object.assign(runtimeUsage, { sessions: 0, loadSeconds: 0, runs: 0, runSeconds: 0 });
  return taken;
}

export async function trackUsage<T>(what: 'sessions' | 'runs', work: () => Promise<T>): Promise<T> {
  const start = performance.now();
  try {
    return await work();
  } finally {
    runtimeUsage[what]++;
    runtimeUsage[what === 'runs' ? 'runSeconds' : 'loadSeconds'] += (performance.now() - start) / 1000;
  }
}

export function describeUsage(): string {
  const { sessions, loadSeconds, runs, runSeconds } = runtimeUsage;
  return `ONNX Runtime took ${loadSeconds.toFixed(1)} s for ${sessions} sessions, and ${runSeconds.toFixed(1)} s for ${runs} runs`;
}
