import { ignoreRuntimeFailure } from '../../backends/runtime/session.js';
import { hasFp16LayerOutputs, simulateFp16Rounding } from '../../backends/runtime/simulate-fp16.js';
import type { Choice } from '../../common/api/choices.js';
import type { Fidelity } from '../../common/api/measures.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import type { Baseline } from '../../evaluation/fidelity/baseline.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { detectWebGpuAdapter } from '../../evaluation/speed/webgpu-adapter.js';
import type { Graph } from '../../ir/graph/graph.js';

/** A software driver takes hundreds of times as long as a GPU. */
const ON_SOFTWARE = 4;

/** Compares a finished model with FP32 where its numbers are real: on WebGPU if asked, and else with any float16 rounded on the CPU. */
export async function compareOnProvider(
  provider: Choice<'provider'> | undefined,
  baseline: Baseline,
  graphs: readonly Graph[],
  data: Dataset,
): Promise<{ metrics: MetricAccumulator; ranOn?: Fidelity['ranOn'] }> {
  if (provider === 'webgpu')
    return { metrics: await baseline.compareModel(graphs, data, { provider }), ranOn: 'webgpu' };
  const rounds = graphs.some(hasFp16LayerOutputs) && !baseline.graphs.some(hasFp16LayerOutputs);
  const metrics = await baseline.compareModel(rounds ? graphs.map(simulateFp16Rounding) : graphs, data);
  return rounds ? { metrics, ranOn: 'cpu with float16 rounding' } : { metrics };
}

/** The verdict on a model of float16 or for a GPU. It comes from WebGPU wherever there is an adapter. */
export async function compareFp16Model(
  baseline: Baseline,
  graphs: readonly Graph[],
  all: Dataset,
  job: Job,
): Promise<{ data: Dataset; metrics: MetricAccumulator; ranOn?: Fidelity['ranOn'] }> {
  const adapter = await detectWebGpuAdapter();
  const data = adapter === 'software' ? all.take(ON_SOFTWARE) : all;
  const onGpu =
    adapter === 'none' ? undefined : await ignoreRuntimeFailure(compareOnProvider('webgpu', baseline, graphs, data));
  if (!onGpu && adapter !== 'none')
    job.warn("This machine's WebGPU adapter cannot run the result. It may lack float16.");
  return onGpu ? { ...onGpu, data } : { ...(await compareOnProvider('cpu', baseline, graphs, all)), data: all };
}
