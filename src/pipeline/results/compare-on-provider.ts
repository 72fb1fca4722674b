/**
 * Compares a quantized model with FP32 (the baseline), in a way that includes any FP16 rounding errors.
 * ONNX Runtime's CPU provider computes most FP16 operators in FP32, so on the CPU the rounding is simulated, unless the
 * baseline has FP16 layers too. On WebGPU the rounding is real.
 */

import { ignoreRuntimeFailure } from '../../backends/runtime/session.js';
import { adaptToProvider } from '../../backends/runtime/simulate-fp16.js';
import type { Choice } from '../../common/api/choices.js';
import type { Fidelity } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import type { Baseline } from '../../evaluation/fidelity/baseline.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { detectWebGpuAdapter } from '../../evaluation/speed/webgpu-adapter.js';
import type { Graph } from '../../ir/graph/graph.js';

/** The most samples to run on a software WebGPU driver, which takes hundreds of times as long as a GPU. */
const MAX_SOFTWARE_ADAPTER_SAMPLES = 4;

/**
 * Compares a model with FP32 on an execution provider, which is the CPU by default.
 *
 * @returns The metrics, and in `ranOn` how the model was run, unless it ran unchanged on the CPU.
 */
export async function compareOnProvider(
  provider: Choice<'provider'> | undefined,
  baseline: Baseline,
  graphs: readonly Graph[],
  data: Dataset,
): Promise<{ metrics: MetricAccumulator; ranOn?: Fidelity['ranOn'] }> {
  if (provider && provider !== 'cpu')
    return { metrics: await baseline.compareModel(graphs, data, { provider }), ranOn: provider };
  const { graphs: adaptedGraphs, simulatesFp16 } = adaptToProvider(graphs, baseline.graphs);
  const metrics = await baseline.compareModel(adaptedGraphs, data);
  return simulatesFp16 ? { metrics, ranOn: 'cpu with float16 rounding' } : { metrics };
}

/**
 * Compares a model that computes in FP16 with FP32: on WebGPU if this machine has an adapter that can run it, and
 * otherwise on the CPU. The returned `data` holds the samples that were used.
 */
export async function compareFp16Model(
  baseline: Baseline,
  graphs: readonly Graph[],
  samples: Dataset,
  job: Job,
): Promise<{ data: Dataset; metrics: MetricAccumulator; ranOn?: Fidelity['ranOn'] }> {
  const adapter = await detectWebGpuAdapter();
  if (adapter !== 'none') {
    const data = adapter === 'software' ? samples.subsample(MAX_SOFTWARE_ADAPTER_SAMPLES) : samples;
    const comparison = await ignoreRuntimeFailure(compareOnProvider('webgpu', baseline, graphs, data));
    if (comparison) return { ...comparison, data };
    job.warn("This machine's WebGPU adapter cannot run the result. It may lack float16.");
  }
  return { ...(await compareOnProvider('cpu', baseline, graphs, samples)), data: samples };
}
