/**
 * The `inspect` command: describes a model's interface, weights and kernels without any samples.
 * A folder's *parts* are its graphs, and the *main* one is the last to be called. A *feed* is one call's input tensors.
 */

import { type NamedTensors, RuntimeFailure, reportFailureAsModelError } from '../../backends/runtime/session.js';
import type { ModelRecord } from '../../common/api/measures.js';
import type { InspectOptions, ModelSource } from '../../common/api/options.js';
import type { InspectResult, TensorInfo } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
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
import { readKenosisMetadata } from '../../ir/onnx/record.js';
import { identifyModel } from '../../models/families/families.js';
import { downloadIfOnHub } from '../../models/hub/download.js';
import { tracePartInputs } from '../../models/protocols/trace.js';
import { getGraphs, type Model, readFileOrFolder } from '../../models/read-folder.js';
import { withLiftedConstants } from '../../passes/lift-constants.js';
import { readUnrecordedLayers } from '../../quantization/plan/written-layers.js';
import { findQuantizedNode } from '../../quantization/prepare/check-model.js';
import { listLayerBits } from '../../quantization/schemes/matmul/layer-bits.js';
import { startJob } from '../flags.js';
import { inferOutputMeanings } from '../results/infer-output-schema.js';
import { getElementTypeName } from '../results/stored-weights.js';
import { prepareSyntheticCalls } from '../results/synthetic-calls.js';

function toTensorInfo({ name, declared }: Value): TensorInfo {
  return { name, type: declared?.type ?? null, shape: declared?.dims ?? null };
}

/** Counts a graph's constant tensors, with their values and bytes, by element type. */
function countWeightsByType(graph: Graph): InspectResult['weights'] {
  const weights: InspectResult['weights'] = {};
  for (const { constant } of graph.values()) {
    if (!constant) continue;
    const type = getElementTypeName(constant);
    const { tensors = 0, values = 0, bytes = 0 } = weights[type] ?? {};
    weights[type] = { tensors: tensors + 1, values: values + constant.size, bytes: bytes + constant.byteLength };
  }
  return weights;
}

/** Returns a record without its layers, which the result lists in a field of their own. */
const omitLayers = ({ layers, ...record }: ModelRecord): InspectResult['record'] => record;

/** Loads a graph to see which kernels ONNX Runtime runs for it. Returns null, with a warning, if it does not load. */
async function inspectOnRuntime(graph: Graph, job: Job): Promise<InspectResult['runtime']> {
  await job.reportProgress('Loading');
  try {
    return { kernels: await countKernels(graph), ...(await auditLayers(graph)) };
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    job.warn(`ONNX Runtime cannot load this model: ${error.message}.`);
    return null;
  }
}

/**
 * Inspects one graph.
 *
 * @param feed The inputs for profiling, and for finding the nodes that WebGPU leaves to the CPU.
 *   It is undefined if neither was asked for.
 */
async function inspectFile(
  file: ModelFile,
  feed: NamedTensors | undefined,
  options: InspectOptions,
  job: Job,
): Promise<InspectResult> {
  job.throwIfAborted();
  // Constant nodes become initializers, so that they count as weights.
  const graphWithInitializers = withLiftedConstants(file.graph);
  // The metadata that Kenosis stores in each model that it writes.
  const record = readKenosisMetadata(file.graph, file.name);
  const layers = record?.layers ?? readUnrecordedLayers(graphWithInitializers);
  const layerNames = new Map(layers.toReversed().map(({ name, node = name }) => [node, name]));
  // The tags make the tables below use the layers' names, and not their nodes'.
  for (const node of graphWithInitializers.nodes()) {
    const name = layerNames.get(node.name);
    if (name) node.layer = { names: [name] };
  }
  const profile =
    feed && options.profile
      ? await reportFailureAsModelError(file.name, () => profileKernels(file.graph, feed, job))
      : null;
  // The scopes are the graph itself and the bodies of its If, Loop and Scan nodes.
  const quantized = listScopes(graphWithInitializers).some(findQuantizedNode);
  return {
    path: file.paths[0] ?? null,
    bytes: file.bytes,
    opset: file.graph.opset,
    inputs: file.graph.inputs.map(toTensorInfo),
    outputs: file.graph.outputs.map(toTensorInfo),
    // What the outputs mean, such as class scores or boxes.
    use: await inferOutputMeanings(file, options, job),
    operators: countOperators(file.graph.nodes()),
    weights: countWeightsByType(graphWithInitializers),
    layers: layers.map(({ name, operator, scheme }) => ({ name, operator, scheme })),
    layerBits: listLayerBits(graphWithInitializers),
    record: record && omitLayers(record),
    quantized,
    runtime: quantized ? await inspectOnRuntime(graphWithInitializers, job) : null,
    ...(feed &&
      options.provider === 'webgpu' && {
        onCpu: await reportFailureAsModelError(file.name, () => findCpuFallbacks(file.graph, feed)),
      }),
    profile: profile && {
      ...profile,
      layers: profile.layers.map((layer) => ({ ...layer, name: layerNames.get(layer.name) ?? layer.name })),
    },
    warnings: job.warnings,
  };
}

/** Runs the model on a synthetic sample, and returns the inputs of each part's last call. For a decoder, that is a decode step. */
async function createPartFeeds(model: Model, options: InspectOptions, job: Job): Promise<(NamedTensors | undefined)[]> {
  const [{ protocol, sample }] = await prepareSyntheticCalls([model], options, job);
  const data = datasetFromFeeds([sample.feed], job);
  const feedsByPart = await reportFailureAsModelError(model.name, () =>
    tracePartInputs(protocol, getGraphs(model), data),
  );
  return feedsByPart.map((feeds) => feeds.at(-1));
}

/**
 * Describes an FP32 or quantized model: its inputs and outputs and what they mean, its operators and weights, and for
 * a quantized one, which layers ONNX Runtime runs in integer kernels.
 *
 * @param source The model: the path of a file or a folder, a `file:` URL, or its bytes.
 * @param options The flags of `kenosis inspect`, in camel case. `profile` also times each kernel on synthetic inputs.
 * @returns The description. For a folder it is that of the main graph, with the others in `otherParts`.
 * @throws {KenosisError} `invalid-option` for a bad option, `invalid-model` for a model that cannot be read or
 *   profiled, and `aborted` if `signal` fires.
 * @example
 * ```ts
 * const { runtime } = await inspect('model.int8.onnx');
 * for (const { name, reason } of runtime?.floatLayers ?? []) console.log(`${name} runs in float: ${reason}`);
 * ```
 */
export async function inspect(source: ModelSource, options: InspectOptions = {}): Promise<InspectResult> {
  const job = startJob('inspect', options);
  const model = readFileOrFolder(await downloadIfOnHub(source, job));
  checkInputNames(getGraphs(model), options);
  // `spec` describes the model's family, such as a text generator or a single graph.
  const { spec } = await identifyModel(model, undefined, options, job);
  await checkProvider(options.provider);
  if (options.provider === 'wasm')
    throw new KenosisError(
      'invalid-option',
      'inspect cannot list the kernels of WebAssembly. Use --provider wasm with bench or validate.',
    );
  if (options.profile && options.provider === 'webgpu') job.warn('--profile times the CPU, whatever the provider.');
  const needsFeeds = options.profile || options.provider === 'webgpu';
  const feeds = needsFeeds ? await createPartFeeds(model, options, job) : [];
  const result = { ...(await inspectFile(model.main, feeds.at(-1), options, job)), spec };
  if (!model.folder) return result;
  const otherParts: InspectResult[] = [];
  // Options such as `size` and `task` describe the main graph's inputs and outputs, so the other parts do not get them.
  const partOptions = { profile: options.profile, provider: options.provider };
  for (const [index, file] of model.parts.slice(0, -1).entries())
    otherParts.push(await inspectFile(file, feeds[index], partOptions, job));
  return { ...result, otherParts };
}
