// Times models in onnxruntime-web.

import { readFileSync } from 'node:fs';
import { env, InferenceSession, Tensor } from 'onnxruntime-web';
import type { NamedTensors } from '../src/backends/runtime/session.js';
import { summarizeRounds } from '../src/evaluation/speed/latency.js';
import type { KernelTraits } from '../src/pipeline/tune/kernel-benchmarks.js';

export const WEB_TRAITS: KernelTraits = { floatBlock: 1, convOutputMultiple: 8, activationType: 'uint8' };

const ROUNDS = 12;
const WARM_UP = 3;

/** Returns each model's speed-up over the first, in onnxruntime-web's WebAssembly build on one thread. */
export async function speedupsOnWeb(paths: readonly string[], feed: NamedTensors): Promise<number[]> {
  env.wasm.numThreads = 1;
  const inputs = Object.fromEntries(
    Object.entries(feed).map(([name, { type, data, dims }]) => [name, new Tensor(type, data, dims)]),
  );
  const sessions: InferenceSession[] = [];
  for (const path of paths) sessions.push(await InferenceSession.create(readFileSync(path), { logSeverityLevel: 4 }));
  const times = sessions.map((): number[][] => []);
  for (let round = 0; round < WARM_UP + ROUNDS; round++) {
    for (const [index, session] of sessions.entries()) {
      const start = performance.now();
      await session.run(inputs);
      if (round >= WARM_UP) times[index].push([performance.now() - start]);
    }
  }
  for (const session of sessions) await session.release();
  return summarizeRounds(times).map(({ speedup }) => speedup);
}
