import { type Feed, RuntimeFailure, reportFailureAsModelError } from '../../backends/runtime/session.js';
import type { InspectOptions, ModelSource } from '../../common/api/options.js';
import type { InspectResult, TensorInfo } from '../../common/api/results.js';
import type { Job } from '../../common/job.js';
import { datasetFromFeeds } from '../../data/dataset.js';
import { checkInputNames } from '../../data/inputs.js';
import { auditLayers } from '../../evaluation/kernels/audit.js';
import { countKernels, countOperators } from '../../evaluation/kernels/kernels.js';
import { findCpuFallbacks, profileKernels } from '../../evaluation/speed/profile.js';
import { checkProvider } from '../../evaluation/speed/webgpu-adapter.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { readRecord } from '../../ir/onnx/record.js';
import { identifyModel } from '../../models/families/families.js';
import { tracePartInputs } from '../../models/protocols/trace.js';
import { getGraphs, type Model, readFileOrFolder } from '../../models/read-folder.js';
import { withLiftedConstants } from '../../passes/lift-constants.js';
import { findQuantizedNode } from '../../quantization/prepare/check-model.js';
import { listLayerBits } from '../../quantization/schemes/matmul/layer-bits.js';
import { startJob } from '../flags.js';
import { describeOutputSchema } from '../results/infer-output-schema.js';
import { getElementTypeName } from '../results/stored-weights.js';
import { prepareSyntheticCalls } from '../results/synthetic-calls.js';

function tensorInfo({ name, declared }: Value): TensorInfo {
  return { name, type: declared?.type ?? null, shape: declared?.dims ?? null };
}

function weightsOf(graph: Graph): InspectResult['weights'] {
  const weights: InspectResult['weights'] = {};
  for (const { constant } of graph.values()) {
    if (!constant) continue;
    const type = getElementTypeName(constant);
    const { tensors = 0, values = 0, bytes = 0 } = weights[type] ?? {};
    weights[type] = { tensors: tensors + 1, values: values + constant.size, bytes: bytes + constant.byteLength };
  }
  return weights;
}

async function onRuntime(graph: Graph, job: Job): Promise<InspectResult['runtime']> {
  await job.reportProgress('Loading');
  try {
    return { kernels: await countKernels(graph), ...(await auditLayers(graph)) };
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    job.warn(`ONNX Runtime cannot load this model: ${error.message}.`);
    return null;
  }
}

async function inspectFile(
  file: ModelFile,
  feed: Feed | undefined,
  options: InspectOptions,
  job: Job,
): Promise<InspectResult> {
  job.throwIfAborted();
  const lifted = withLiftedConstants(file.graph);
  const quantized = listScopes(lifted).some(findQuantizedNode);
  return {
    path: file.paths[0] ?? null,
    bytes: file.bytes,
    opset: file.graph.opset,
    inputs: file.graph.inputs.map(tensorInfo),
    outputs: file.graph.outputs.map(tensorInfo),
    use: await describeOutputSchema(file, options, job),
    operators: countOperators(file.graph.nodes()),
    weights: weightsOf(lifted),
    layerBits: listLayerBits(lifted),
    record: readRecord(file.graph, file.name),
    quantized,
    runtime: quantized ? await onRuntime(lifted, job) : null,
    ...(feed &&
      options.provider === 'webgpu' && {
        onCpu: await reportFailureAsModelError(file.name, () => findCpuFallbacks(file.graph, feed)),
      }),
    profile:
      feed && options.profile
        ? await reportFailureAsModelError(file.name, () => profileKernels(file.graph, feed, job))
        : null,
    warnings: job.warnings,
  };
}

/** The last call that each part gets on a made-up sample. For a decoder, that is a decode step. */
async function callsToProfile(model: Model, options: InspectOptions, job: Job): Promise<(Feed | undefined)[]> {
  const [{ protocol, sample }] = await prepareSyntheticCalls([model], options, job);
  const data = datasetFromFeeds([sample.feed], job);
  const trace = await reportFailureAsModelError(model.name, () => tracePartInputs(protocol, getGraphs(model), data));
  return trace.map((calls) => calls.at(-1));
}

export async function inspect(source: ModelSource, options: InspectOptions = {}): Promise<InspectResult> {
  const job = startJob('inspect', options);
  const model = readFileOrFolder(source);
  checkInputNames(getGraphs(model), options);
  const { spec } = await identifyModel(model, undefined, options, job);
  await checkProvider(options.provider);
  if (options.profile && options.provider === 'webgpu') job.warn('--profile times the CPU, whatever the provider.');
  const calls = options.profile || options.provider === 'webgpu' ? await callsToProfile(model, options, job) : [];
  const result = { ...(await inspectFile(model.main, calls.at(-1), options, job)), spec };
  if (!model.folder) return result;
  const otherParts: InspectResult[] = [];
  // Flags name the main graph's inputs and outputs.
  for (const [at, file] of model.parts.slice(0, -1).entries())
    otherParts.push(await inspectFile(file, calls[at], { profile: options.profile, provider: options.provider }, job));
  return { ...result, otherParts };
}
