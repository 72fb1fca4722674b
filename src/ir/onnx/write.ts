import type { onnx } from 'onnx-proto';
import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import type { Tensor } from '../graph/tensor.js';
import { writeAttribute } from './attributes.js';
import { copyMessage, encodeModel, type TensorProto } from './codec.js';
import { DATA_TYPES, writeExternalTensor, writeInlineTensor } from './tensors.js';
import { EXCLUDED_MARKER, SPARSE_PLACEHOLDER } from './to-graph.js';

/** Shape inference reads small constants, and cannot follow them to another file. */
const MIN_EXTERNAL_BYTES = 1024;
/** Lets a runtime map the tensors into memory. */
const ALIGNMENT = 64;

export function writeNode(node: Node): onnx.INodeProto {
  return copyMessage<onnx.INodeProto>(node.origin, {
    opType: node.type,
    input: node.inputs.map((value) => value?.name ?? ''),
    output: node.outputs.map((value) => value?.name ?? ''),
    attribute: [...node.attributes].map(([name, attribute]) => writeAttribute(name, attribute)),
    ...(node.name ? { name: node.name } : {}),
    ...(node.domain ? { domain: node.domain } : {}),
    ...(node.excluded ? EXCLUDED_MARKER : {}),
  });
}

export function writeDeclaration({ name, declared }: Value): onnx.IValueInfoProto {
  if (declared?.origin) return declared.origin;
  if (!declared?.type) return { name };
  const dim = declared.dims?.map((size) => (typeof size === 'number' ? { dimValue: size } : { dimParam: size }));
  return { name, type: { tensorType: { elemType: DATA_TYPES[declared.type], shape: dim && { dim } } } };
}

/** Rewrites raise a model to an opset up to 18, or to 24. These versions of the format came with them. */
const irVersionFor = (opset: number): number => (opset < 24 ? 8 : 12);

/** Nothing, unless a rewrite has raised the opset. */
function versionsFor({ opset }: Graph, model: onnx.IModelProto): onnx.IModelProto {
  const isBehind = ({ domain, version }: onnx.IOperatorSetIdProto): boolean =>
    (!domain || domain === 'ai.onnx') && Number(version) < opset;
  if (!model.opsetImport?.some(isBehind)) return {};
  return {
    irVersion: Math.max(Number(model.irVersion), irVersionFor(opset)),
    opsetImport: model.opsetImport.map((entry) => (isBehind(entry) ? copyMessage(entry, { version: opset }) : entry)),
  };
}

function encode(graph: Graph, writeTensor: (tensor: Tensor, name: string) => TensorProto): Uint8Array {
  const blank = { irVersion: 10, opsetImport: [{ domain: '', version: graph.opset }], graph: { name: 'graph' } };
  const model: onnx.IModelProto = graph.origin ?? blank;
  const values = graph.values();
  const listed = (model.graph?.input ?? []).flatMap(({ name }) => graph.find(name ?? '') ?? []);
  const inputs = new Set([...listed.filter((value) => value.constant || value.pinned), ...graph.inputs]);
  const edge = new Set([...inputs, ...graph.outputs]);
  const body = copyMessage(model.graph ?? {}, {
    node: graph.nodes().map(writeNode),
    initializer: values.flatMap(({ constant, defaultTensor: fallback, name }) => {
      const tensor = constant ?? fallback;
      return tensor && tensor !== SPARSE_PLACEHOLDER ? writeTensor(tensor, name) : [];
    }),
    input: [...inputs].map(writeDeclaration),
    output: graph.outputs.map(writeDeclaration),
    valueInfo: values.filter((value) => value.declared && !edge.has(value)).map(writeDeclaration),
  });
  const metadataProps = [...graph.metadata].map(([key, value]) => ({ key, value }));
  return encodeModel(copyMessage(model, { graph: body, metadataProps, ...versionsFor(graph, model) }));
}

export function countWeightBytes(graph: Graph): number {
  return graph.values().reduce((sum, { constant }) => sum + (constant?.byteLength ?? 0), 0);
}

export function encodeGraph(graph: Graph): Uint8Array {
  return encode(graph, writeInlineTensor);
}

/** The model, with each tensor that `fileOf` names a file for as a reference to the whole of that file. */
export function encodeWithWeightFiles(graph: Graph, fileOf: (tensor: Tensor) => string | undefined): Uint8Array {
  return encode(graph, (tensor, name) => {
    const file = fileOf(tensor);
    return file === undefined ? writeInlineTensor(tensor, name) : writeExternalTensor(tensor, name, file, 0);
  });
}

/** The model, and the contents of its data file in pieces, one tensor in memory at a time. */
export function encodeWithExternalData(
  graph: Graph,
  location: string,
): { model: Uint8Array; data: Iterable<Uint8Array>; dataBytes: number } {
  const stored: Tensor[] = [];
  const padding = (tensor: Tensor): number => (ALIGNMENT - (tensor.byteLength % ALIGNMENT)) % ALIGNMENT;
  let end = 0;
  const model = encode(graph, (tensor, name) => {
    if (tensor.byteLength < MIN_EXTERNAL_BYTES) return writeInlineTensor(tensor, name);
    const proto = writeExternalTensor(tensor, name, location, end);
    stored.push(tensor);
    end += tensor.byteLength + padding(tensor);
    return proto;
  });
  function* data(): Generator<Uint8Array> {
    for (const tensor of stored) yield* [tensor.bytes(), new Uint8Array(padding(tensor))];
  }
  return { model, data: data(), dataBytes: end };
}
