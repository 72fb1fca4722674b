/**
 * Encodes the graph IR as an ONNX model, with its weights inline or as external data. Each message starts from the
 * `origin` that its object was read from, so fields that the IR does not model are preserved.
 */

import type { onnx } from 'onnx-proto';
import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import type { Tensor } from '../graph/tensor.js';
import { writeAttribute } from './attributes.js';
import { copyMessage, encodeModel, type TensorProto } from './codec.js';
import type { TaggedNodeProto } from './subgraphs.js';
import { DATA_TYPES, writeExternalTensor, writeInlineTensor } from './tensors.js';
import { EXCLUDED_MARKER, SPARSE_PLACEHOLDER } from './to-graph.js';

/**
 * `encodeWithExternalData` keeps smaller tensors inline, since the runtime's shape inference reads small constants and
 * cannot load external data.
 */
const MIN_EXTERNAL_BYTES = 1024;
/** The alignment of each tensor in a data file, which lets a runtime memory-map it. */
const ALIGNMENT_BYTES = 64;

/** Converts a node to a message. */
export function writeNode(node: Node): onnx.INodeProto {
  return copyMessage<TaggedNodeProto>(node.origin, {
    opType: node.type,
    input: node.inputs.map((value) => value?.name ?? ''),
    output: node.outputs.map((value) => value?.name ?? ''),
    attribute: [...node.attributes].map(([name, attribute]) => writeAttribute(name, attribute)),
    ...(node.name ? { name: node.name } : {}),
    ...(node.domain ? { domain: node.domain } : {}),
    // The marker keeps the user's `--exclude` on a node inside a subgraph. It is never written to a file.
    ...(node.excluded ? EXCLUDED_MARKER : {}),
    layer: node.layer,
  });
}

/** Converts a value's name, and its declared type and shape if it has them, to a message. */
export function writeDeclaration({ name, declared }: Value): onnx.IValueInfoProto {
  if (declared?.origin) return declared.origin;
  if (!declared?.type) return { name };
  const dim = declared.dims?.map((size) => (typeof size === 'number' ? { dimValue: size } : { dimParam: size }));
  return { name, type: { tensorType: { elemType: DATA_TYPES[declared.type], shape: dim && { dim } } } };
}

/**
 * Returns the IR version that an opset needs. It covers only the opsets that graph rewrites raise a model to: those up
 * to 18 need IR version 8, and opset 24 needs IR version 12.
 */
const getIrVersionForOpset = (opset: number): number => (opset < 24 ? 8 : 12);

/**
 * Returns the model's new opset imports and IR version if a rewrite has raised the graph's opset, and no changes
 * otherwise.
 */
function getVersionChanges({ opset }: Graph, model: onnx.IModelProto): onnx.IModelProto {
  const isOutdated = ({ domain, version }: onnx.IOperatorSetIdProto): boolean =>
    (!domain || domain === 'ai.onnx') && Number(version) < opset;
  if (!model.opsetImport?.some(isOutdated)) return {};
  return {
    irVersion: Math.max(Number(model.irVersion), getIrVersionForOpset(opset)),
    opsetImport: model.opsetImport.map((entry) => (isOutdated(entry) ? copyMessage(entry, { version: opset }) : entry)),
  };
}

/** Makes a model import version 1 of a domain, unless it imports that domain already. */
export function importDomain(graph: Graph, domain: string): void {
  const model: onnx.IModelProto = graph.origin ?? createEmptyModel(graph);
  const imports = model.opsetImport ?? [];
  if (imports.every((entry) => entry.domain !== domain))
    graph.origin = copyMessage(model, { opsetImport: [...imports, { domain, version: 1 }] });
}

function createEmptyModel({ opset }: Graph): onnx.IModelProto {
  return { irVersion: 10, opsetImport: [{ domain: '', version: opset }], graph: { name: 'graph' } };
}

/** Encodes a graph as a model. `writeTensor` decides where each initializer's data goes. */
function encode(graph: Graph, writeTensor: (tensor: Tensor, name: string) => TensorProto): Uint8Array {
  const model: onnx.IModelProto = graph.origin ?? createEmptyModel(graph);
  const values = graph.values();
  // Initializers that the source also listed as inputs are not in `graph.inputs`, but stay listed in the file.
  const originalInputs = (model.graph?.input ?? []).flatMap(({ name }) => graph.find(name ?? '') ?? []);
  const inputs = new Set([
    ...originalInputs.filter((value) => value.constant || value.isVisibleOutsideGraph),
    ...graph.inputs,
  ]);
  const inputsAndOutputs = new Set([...inputs, ...graph.outputs]);
  const graphProto = copyMessage(model.graph ?? {}, {
    node: graph.nodes().map(writeNode),
    // `defaultTensor` is the initializer of an optional graph input.
    initializer: values.flatMap(({ constant, defaultTensor, name }) => {
      const tensor = constant ?? defaultTensor;
      // A sparse initializer has only a placeholder in the IR. The real one is kept from the original message.
      return tensor && tensor !== SPARSE_PLACEHOLDER ? writeTensor(tensor, name) : [];
    }),
    input: [...inputs].map(writeDeclaration),
    output: graph.outputs.map(writeDeclaration),
    valueInfo: values.filter((value) => value.declared && !inputsAndOutputs.has(value)).map(writeDeclaration),
  });
  const metadataProps = [...graph.metadata].map(([key, value]) => ({ key, value }));
  return encodeModel(copyMessage(model, { graph: graphProto, metadataProps, ...getVersionChanges(graph, model) }));
}

/**
 * Returns the total size of a graph's constants. Constants inside subgraphs and the defaults of optional inputs are not
 * counted.
 */
export function countWeightBytes(graph: Graph): number {
  return graph.values().reduce((sum, { constant }) => sum + (constant?.byteLength ?? 0), 0);
}

/** Encodes a graph as a single .onnx file, with all weights inline. */
export function encodeGraph(graph: Graph): Uint8Array {
  return encode(graph, writeInlineTensor);
}

/**
 * Encodes a graph whose weights are already stored, one per file.
 * @param findWeightFile Returns the file that holds a tensor, or undefined to write the tensor inline.
 */
export function encodeWithWeightFiles(
  graph: Graph,
  findWeightFile: (tensor: Tensor) => string | undefined,
): Uint8Array {
  return encode(graph, (tensor, name) => {
    const file = findWeightFile(tensor);
    return file === undefined ? writeInlineTensor(tensor, name) : writeExternalTensor(tensor, name, file, 0);
  });
}

/**
 * Encodes a graph with its large weights in the data file `location`. That file's contents are returned as a lazy
 * sequence of chunks, so only one tensor is in memory at a time.
 */
export function encodeWithExternalData(
  graph: Graph,
  location: string,
): { model: Uint8Array; data: Iterable<Uint8Array>; dataBytes: number } {
  const externalTensors: Tensor[] = [];
  const countPaddingBytes = (tensor: Tensor): number =>
    (ALIGNMENT_BYTES - (tensor.byteLength % ALIGNMENT_BYTES)) % ALIGNMENT_BYTES;
  let dataBytes = 0;
  const model = encode(graph, (tensor, name) => {
    if (tensor.byteLength < MIN_EXTERNAL_BYTES) return writeInlineTensor(tensor, name);
    const proto = writeExternalTensor(tensor, name, location, dataBytes);
    externalTensors.push(tensor);
    dataBytes += tensor.byteLength + countPaddingBytes(tensor);
    return proto;
  });
  function* generateChunks(): Generator<Uint8Array> {
    for (const tensor of externalTensors) yield* [tensor.bytes(), new Uint8Array(countPaddingBytes(tensor))];
  }
  return { model, data: generateChunks(), dataBytes };
}
