import type { InspectOptions, ModelSource } from '../api/options.js';
import type { InspectResult, TensorInfo } from '../api/results.js';
import { layerBitsOf } from '../blocks/layer-bits.js';
import { datasetOf } from '../data/dataset.js';
import { checkInputNames } from '../data/inputs.js';
import { identify } from '../families/families.js';
import type { Graph } from '../graph/graph.js';
import type { Value } from '../graph/node.js';
import { auditLayers } from '../measure/kernels/audit.js';
import { countOperators, kernelsOf } from '../measure/kernels/kernels.js';
import { checkProvider } from '../measure/speed/adapter.js';
import { fallbacksOf, profileOf } from '../measure/speed/profile.js';
import { graphsOf, type Model, readFileOrFolder } from '../model/read-folder.js';
import { scopesOf } from '../onnx/bodies.js';
import type { ModelFile } from '../onnx/read.js';
import { readRecord } from '../onnx/record.js';
import { startJob } from '../pipeline/flags.js';
import { onMadeUp } from '../pipeline/made-up-calls.js';
import { useOnMadeUp } from '../pipeline/meanings.js';
import { typeNameOf } from '../pipeline/stored-weights.js';
import { quantizedNode } from '../prepare/admit.js';
import { traceOf } from '../protocols/trace.js';
import { withLiftedConstants } from '../rewrite/lift-constants.js';
import { blamingModel, type Feed, RuntimeFailure } from '../runtime/session.js';
import type { Job } from '../support/job.js';

function tensorInfo({ name, declared }: Value): TensorInfo {
  return { name, type: declared?.type ?? null, shape: declared?.dims ?? null };
}

function weightsOf(graph: Graph): InspectResult['weights'] {
  const weights: InspectResult['weights'] = {};
  for (const { constant } of graph.values()) {
    if (!constant) continue;
    const type = typeNameOf(constant);
    const { tensors = 0, values = 0, bytes = 0 } = weights[type] ?? {};
    weights[type] = { tensors: tensors + 1, values: values + constant.size, bytes: bytes + constant.byteLength };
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

async function inspectFile(
  file: ModelFile,
  feed: Feed | undefined,
  options: InspectOptions,
  job: Job,
): Promise<InspectResult> {
  job.throwIfAborted();
  const lifted = withLiftedConstants(file.graph);
  const quantized = scopesOf(lifted).some(quantizedNode);
  return {
    path: file.paths[0] ?? null,
    bytes: file.bytes,
    opset: file.graph.opset,
    inputs: file.graph.inputs.map(tensorInfo),
    outputs: file.graph.outputs.map(tensorInfo),
    use: await useOnMadeUp(file, options, job),
    operators: countOperators(file.graph.nodes()),
    weights: weightsOf(lifted),
    layerBits: layerBitsOf(lifted),
    record: readRecord(file.graph, file.name),
    quantized,
    runtime: quantized ? await onRuntime(lifted, job) : null,
    ...(feed &&
      options.provider === 'webgpu' && { onCpu: await blamingModel(file.name, () => fallbacksOf(file.graph, feed)) }),
    profile: feed && options.profile ? await blamingModel(file.name, () => profileOf(file.graph, feed, job)) : null,
    warnings: job.warnings,
  };
}

/** The last call that each part gets on a made-up sample. For a decoder, that is a decode step. */
async function callsToProfile(model: Model, options: InspectOptions, job: Job): Promise<(Feed | undefined)[]> {
  const [{ protocol, sample }] = await onMadeUp([model], options, job);
  const data = datasetOf([sample.feed], job);
  const trace = await blamingModel(model.name, () => traceOf(protocol, graphsOf(model), data));
  return trace.map((calls) => calls.at(-1));
}

export async function inspect(source: ModelSource, options: InspectOptions = {}): Promise<InspectResult> {
  const job = startJob('inspect', options);
  const model = readFileOrFolder(source);
  checkInputNames(graphsOf(model), options);
  const { spec } = await identify(model, undefined, options, job);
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
