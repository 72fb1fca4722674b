// Profiles each kernel trial in WebAssembly, for fit-web-costs.ts. That build has no files, and prints each profile instead.
import { env, InferenceSession, Tensor } from 'onnxruntime-web';
import { inputOf, kernelTrials, RUNS } from '../src/pipeline/tune/kernel-trials.js';

env.wasm.numThreads = 1;
for (const trial of kernelTrials(1)) {
  const { dims, data } = inputOf(trial);
  const session = await InferenceSession.create(trial.net.finish(trial.output), {
    enableProfiling: true,
    logSeverityLevel: 4,
  });
  for (let run = 0; run < RUNS; run++) await session.run({ x: new Tensor(data, dims) });
  session.endProfiling();
  await session.release();
}
