/** Inlines an ONNX model's local functions, so that the layers inside them can be rewritten and quantized. */

import type { onnx } from 'onnx-proto';
import { copyMessage, isStandardDomain } from './codec.js';
import { createNameGenerator } from './subgraphs.js';

// These add the fields that are newer than onnx-proto's type declarations.
type NodeProto = onnx.INodeProto & { overload?: string };
type FunctionProto = onnx.IFunctionProto & { overload?: string; attributeProto?: onnx.IAttributeProto[] };

/**
 * The limit on the nodes visited while inlining, including the model's own nodes and the calls. Nested calls can grow
 * exponentially, and no real model comes near it.
 */
const MAX_INLINED_NODES = 1e6;

/** Returns a map key for the three fields that identify a function. */
const toFunctionKey = (domain: string | null | undefined, name: string | null | undefined, overload = ''): string =>
  JSON.stringify([domain ?? '', name, overload]);

/** The bindings of one call to a function. */
interface CallBindings {
  /** Maps a name in the function's body to the call's argument, or to a new unique name. */
  rename(name: string): string;
  /** The name of the calling node, which prefixes the names of the inlined nodes. */
  callerName: string;
  /** The call's attributes and the function's defaults, by name. */
  attributes: ReadonlyMap<string, onnx.IAttributeProto>;
}

/** Applies a call's bindings to a subgraph in the function's body. */
function bindGraph(graph: onnx.IGraphProto, bindings: CallBindings): onnx.IGraphProto {
  const renameAll = <T extends { name?: string | null }>(items: T[] | null | undefined): T[] | undefined =>
    items?.map((item) => copyMessage(item, { ...item, name: bindings.rename(item.name ?? '') }));
  return copyMessage(graph, {
    node: graph.node?.map((node) => bindNode(node, bindings)),
    input: renameAll(graph.input),
    output: renameAll(graph.output),
    initializer: renameAll(graph.initializer),
    valueInfo: [],
  });
}

/**
 * Applies a call's bindings to a node in the function's body. An attribute that refers to one of the function's
 * attributes is dropped if neither the call nor a default gives a value.
 */
function bindNode(node: NodeProto, bindings: CallBindings): NodeProto {
  const attributes = node.attribute?.flatMap((attribute) => {
    if (!attribute.refAttrName)
      return attribute.g ? copyMessage(attribute, { g: bindGraph(attribute.g, bindings) }) : attribute;
    const referenced = bindings.attributes.get(attribute.refAttrName);
    return referenced ? copyMessage(referenced, { name: attribute.name }) : [];
  });
  const name = node.name ? `${bindings.callerName}/${node.name}` : '';
  return copyMessage(node, {
    name,
    input: node.input?.map(bindings.rename),
    output: node.output?.map(bindings.rename),
    attribute: attributes,
  });
}

/** Returns the nodes that replace one call to a function. */
function instantiateFunction(call: NodeProto, body: FunctionProto, createName: (hint: string) => string): NodeProto[] {
  const callerName = call.name || call.output?.[0] || '';
  // An empty name means an omitted optional input or output, and stays empty.
  const names = new Map<string, string>([['', '']]);
  for (const [index, parameterName] of (body.input ?? []).entries())
    names.set(parameterName, call.input?.[index] ?? '');
  // An output that is also an input, or that repeats another output, already has a name, and so needs an Identity.
  const identities: NodeProto[] = [];
  for (const [index, parameterName] of (body.output ?? []).entries()) {
    const argumentName = call.output?.[index];
    const source = names.get(parameterName);
    if (argumentName && source) identities.push({ opType: 'Identity', input: [source], output: [argumentName] });
    else if (argumentName) names.set(parameterName, argumentName);
  }
  const rename = (name: string): string => {
    const boundName = names.get(name) ?? createName(`${callerName}/${name}`);
    names.set(name, boundName);
    return boundName;
  };
  // The call's attributes come last, so they override the function's defaults.
  const attributes = [...(body.attributeProto ?? []), ...(call.attribute ?? [])];
  const bindings = {
    rename,
    callerName,
    attributes: new Map(attributes.map((attribute) => [attribute.name ?? '', attribute])),
  };
  return [...(body.node ?? []).map((node) => bindNode(node, bindings)), ...identities];
}

/**
 * Replaces each call to a local function with that function's body, as the runtime does when it loads the model.
 * @throws If a function is recursive, or the result would be too large.
 */
export function inlineFunctions(model: onnx.IModelProto): onnx.IModelProto {
  const definitions: FunctionProto[] = model.functions ?? [];
  if (!definitions.length) return model;
  const functions = new Map(definitions.map((body) => [toFunctionKey(body.domain, body.name, body.overload), body]));
  const createName = createNameGenerator(model.graph ?? {});
  let nodeCount = 0;

  const expandNode = (node: NodeProto, callers: readonly FunctionProto[]): NodeProto[] => {
    if (++nodeCount > MAX_INLINED_NODES)
      throw new Error(`its functions expand to over ${MAX_INLINED_NODES.toLocaleString('en')} nodes`);
    const body = functions.get(toFunctionKey(node.domain, node.opType, node.overload));
    if (body && callers.includes(body)) throw new Error(`its function "${body.name}" calls itself`);
    if (body)
      return instantiateFunction(node, body, createName).flatMap((inner) => expandNode(inner, [...callers, body]));
    const attributes = node.attribute?.map((attribute) =>
      attribute.g ? copyMessage(attribute, { g: expandGraph(attribute.g, callers) }) : attribute,
    );
    return [copyMessage(node, { attribute: attributes })];
  };
  const expandGraph = (graph: onnx.IGraphProto, callers: readonly FunctionProto[]): onnx.IGraphProto =>
    copyMessage(graph, { node: graph.node?.flatMap((node) => expandNode(node, callers)) });

  // The model takes over the functions' opset imports. The first import of each domain wins.
  const imports = [...(model.opsetImport ?? []), ...definitions.flatMap(({ opsetImport }) => opsetImport ?? [])];
  const normalizeDomain = ({ domain }: onnx.IOperatorSetIdProto): string =>
    isStandardDomain(domain) ? '' : (domain ?? '');
  const opsetImport = imports.filter(
    (entry, index) => imports.findIndex((other) => normalizeDomain(other) === normalizeDomain(entry)) === index,
  );
  return copyMessage(model, { graph: expandGraph(model.graph ?? {}, []), functions: [], opsetImport });
}
