/** What this process has asked of the runtime so far, over all its threads. The log and the benchmarks read it, and no decision does. */
export const usage = { sessions: 0, loadSeconds: 0, runs: 0, runSeconds: 0 };

export type Usage = typeof usage;

export function addUsage(more: Usage): void {
  usage.sessions += more.sessions;
  usage.loadSeconds += more.loadSeconds;
  usage.runs += more.runs;
  usage.runSeconds += more.runSeconds;
}

/** What a worker has used since it last said so. */
export function takeUsage(): Usage {
  const taken = { ...usage };
  Object.assign(usage, { sessions: 0, loadSeconds: 0, runs: 0, runSeconds: 0 });
  return taken;
}

export async function counted<T>(what: 'sessions' | 'runs', work: () => Promise<T>): Promise<T> {
  const start = performance.now();
  try {
    return await work();
  } finally {
    usage[what]++;
    usage[what === 'runs' ? 'runSeconds' : 'loadSeconds'] += (performance.now() - start) / 1000;
  }
}

export function describeUsage(): string {
  const { sessions, loadSeconds, runs, runSeconds } = usage;
  return `ONNX Runtime took ${loadSeconds.toFixed(1)} s for ${sessions} sessions, and ${runSeconds.toFixed(1)} s for ${runs} runs`;
}
