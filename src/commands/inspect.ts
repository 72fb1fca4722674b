import type { InspectOptions, ModelSource } from '../api/options.js';
import type { InspectResult, TensorInfo } from '../api/results.js';
import { readRecord } from '../data/record.js';
import { syntheticFeeds } from '../data/synthetic.js';
import type { Graph } from '../graph/graph.js';
import type { Value } from '../graph/node.js';
import { auditLayers } from '../measure/kernels/audit.js';
import { countOperators, kernelsOf } from '../measure/kernels/kernels.js';
import { profileOf } from '../measure/speed/profile.js';
import { readModel } from '../onnx/read.js';
import { liftConstants } from '../rewrite/lift-constants.js';
import { blamingModel, RuntimeFailure } from '../runtime/session.js';
import type { Job } from '../support/job.js';
import { useOnMadeUp } from './results/meanings.js';
import { startJob } from './start.js';
import { quantizedNode } from './steps/admit.js';

function tensorInfo({ name, declared }: Value): TensorInfo {
  return { name, type: declared?.type ?? null, shape: declared?.dims ?? null };
}

function weightsOf(graph: Graph): InspectResult['weights'] {
  const weights: InspectResult['weights'] = {};
  for (const { constant } of graph.values()) {
    if (!constant) continue;
    const { tensors = 0, values = 0, bytes = 0 } = weights[constant.type ?? 'other'] ?? {};
    weights[constant.type ?? 'other'] = {
      tensors: tensors + 1,
      values: values + constant.size,
      bytes: bytes + constant.byteLength,
    };
  }
  return weights;
}

async function onRuntime(graph: Graph, job: Job): Promise<InspectResult['runtime']> {
  await job.step('Loading');
  try {
    return { kernels: await kernelsOf(graph), ...(await auditLayers(graph)) };
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    job.warn(`ONNX Runtime cannot load this model: ${error.message}.`);
    return null;
  }
}

export async function inspect(source: ModelSource, options: InspectOptions = {}): Promise<InspectResult> {
  const job = startJob('inspect', options);
  const file = readModel(source);
  job.throwIfAborted();
  const [feed] = options.profile ? syntheticFeeds([file], options) : [];
  const lifted = file.graph.clone();
  liftConstants(lifted);
  const quantized = quantizedNode(lifted) !== undefined;
  return {
    path: file.paths[0] ?? null,
    bytes: file.bytes,
    opset: file.graph.opset,
    inputs: file.graph.inputs.map(tensorInfo),
    outputs: file.graph.outputs.map(tensorInfo),
    use: await useOnMadeUp(file, options, job),
    operators: countOperators(file.graph.nodes()),
    weights: weightsOf(lifted),
    record: readRecord(file.graph, file.name),
    quantized,
    runtime: quantized ? await onRuntime(lifted, job) : null,
    profile: feed ? await blamingModel(file.name, () => profileOf(file.graph, feed, job)) : null,
    warnings: job.warnings,
  };
}
