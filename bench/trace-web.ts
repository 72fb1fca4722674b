// Profiles each kernel benchmark in WebAssembly, for fit-web-costs.ts. That build has no files, and prints each profile instead.

import { env, InferenceSession, Tensor } from 'onnxruntime-web';
import {
  createBenchmarkInput,
  generateKernelBenchmarks,
  MAX_RUNS_PER_BENCHMARK,
} from '../src/pipeline/tune/kernel-benchmarks.js';
import { WEB_TRAITS } from './on-web.js';

env.wasm.numThreads = 1;
for (const benchmark of generateKernelBenchmarks(WEB_TRAITS)) {
  const { dims, data } = createBenchmarkInput(benchmark);
  const session = await InferenceSession.create(benchmark.net.finish(benchmark.output), {
    enableProfiling: true,
    logSeverityLevel: 4,
  });
  for (let run = 0; run < MAX_RUNS_PER_BENCHMARK; run++) await session.run({ x: new Tensor(data, dims) });
  session.endProfiling();
  await session.release();
}
