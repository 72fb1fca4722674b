import { type ModelRecord, readRecord } from './data/record.js';
import { type ShapeOptions, syntheticFeeds } from './data/synthetic.js';
import type { Graph } from './graph/graph.js';
import type { Value } from './graph/node.js';
import { Job, type JobOptions } from './job.js';
import { auditLayers, type LayerAudit } from './measure/audit.js';
import { countOperators, type Kernels, kernelsOf } from './measure/kernels.js';
import { type Profile, profileOf } from './measure/profile.js';
import { type ModelSource, readModel } from './onnx/read.js';
import { checkOptions } from './options.js';
import { quantizedNode } from './prepare/admit.js';
import { liftConstants } from './prepare/lift-constants.js';
import { blamingModel, RuntimeFailure } from './runtime/session.js';

export interface InspectOptions extends ShapeOptions, JobOptions {
  profile?: boolean;
}

export interface TensorInfo {
  name: string;
  type: string | null;
  /** A size, the name of a dynamic axis, or null for an unnamed one. */
  shape: (number | string | null)[] | null;
}

export interface InspectResult {
  path: string | null;
  bytes: number;
  opset: number;
  inputs: TensorInfo[];
  outputs: TensorInfo[];
  operators: Record<string, number>;
  /** By element type. */
  weights: Record<string, { tensors: number; values: number; bytes: number }>;
  /** Null unless Kenosis wrote the model. */
  record: ModelRecord | null;
  quantized: boolean;
  /** Null unless the model is quantized and ONNX Runtime loads it. */
  runtime: (LayerAudit & { kernels: Kernels }) | null;
  profile: Profile | null;
  warnings: string[];
}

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
  checkOptions(options);
  const [job, file] = [new Job(options), readModel(source)];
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
    operators: countOperators(file.graph.nodes()),
    weights: weightsOf(lifted),
    record: readRecord(file.graph, file.name),
    quantized,
    runtime: quantized ? await onRuntime(lifted, job) : null,
    profile: feed ? await blamingModel(file.name, () => profileOf(file.graph, feed, job)) : null,
    warnings: job.warnings,
  };
}
