// Profiles each kernel trial in WebAssembly, for fit-web-costs.ts. That build has no files, and prints each profile instead.
import { env, InferenceSession, Tensor } from 'onnxruntime-web';
import {
  createBenchmarkInput,
  generateKernelBenchmarks,
  RUNS_PER_BENCHMARK,
} from '../src/pipeline/tune/kernel-benchmarks.js';

env.wasm.numThreads = 1;
for (const trial of generateKernelBenchmarks(1)) {
  const { dims, data } = createBenchmarkInput(trial);
  const session = await InferenceSession.create(trial.net.finish(trial.output), {
    enableProfiling: true,
    logSeverityLevel: 4,
  });
  for (let run = 0; run < RUNS_PER_BENCHMARK; run++) await session.run({ x: new Tensor(data, dims) });
  session.endProfiling();
  await session.release();
}
