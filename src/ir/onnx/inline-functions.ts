import type { onnx } from 'onnx-proto';
import { copyMessage, isStandardDomain } from './codec.js';
import { createNameGenerator } from './subgraphs.js';

/** Fields that are newer than onnx-proto's types. */
type NodeProto = onnx.INodeProto & { overload?: string };
type FunctionProto = onnx.IFunctionProto & { overload?: string; attributeProto?: onnx.IAttributeProto[] };

/** Functions that each call the next twice double at every level. No real model comes near this. */
const MOST_NODES = 1e6;

const keyOf = (domain: string | null | undefined, name: string | null | undefined, overload = ''): string =>
  JSON.stringify([domain ?? '', name, overload]);

/** One call's view of a function's body. */
interface Scope {
  rename(name: string): string;
  label: string;
  attributes: ReadonlyMap<string, onnx.IAttributeProto>;
}

function bindGraph(graph: onnx.IGraphProto, scope: Scope): onnx.IGraphProto {
  const renamed = <T extends { name?: string | null }>(items: T[] | null | undefined): T[] | undefined =>
    items?.map((item) => copyMessage(item, { ...item, name: scope.rename(item.name ?? '') }));
  return copyMessage(graph, {
    node: graph.node?.map((node) => bindNode(node, scope)),
    input: renamed(graph.input),
    output: renamed(graph.output),
    initializer: renamed(graph.initializer),
    valueInfo: [],
  });
}

function bindNode(node: NodeProto, scope: Scope): NodeProto {
  const attribute = node.attribute?.flatMap((own) => {
    if (!own.refAttrName) return own.g ? copyMessage(own, { g: bindGraph(own.g, scope) }) : own;
    const given = scope.attributes.get(own.refAttrName);
    return given ? copyMessage(given, { name: own.name }) : [];
  });
  const name = node.name ? `${scope.label}/${node.name}` : '';
  return copyMessage(node, {
    name,
    input: node.input?.map(scope.rename),
    output: node.output?.map(scope.rename),
    attribute,
  });
}

function bodyFor(call: NodeProto, body: FunctionProto, freshName: (hint: string) => string): NodeProto[] {
  const label = call.name || call.output?.[0] || '';
  const names = new Map<string, string>([['', '']]);
  for (const [index, formal] of (body.input ?? []).entries()) names.set(formal, call.input?.[index] ?? '');
  const passedOn: NodeProto[] = [];
  for (const [index, formal] of (body.output ?? []).entries()) {
    const actual = call.output?.[index];
    const source = names.get(formal);
    if (actual && source) passedOn.push({ opType: 'Identity', input: [source], output: [actual] });
    else if (actual) names.set(formal, actual);
  }
  const rename = (name: string): string => {
    const found = names.get(name) ?? freshName(`${label}/${name}`);
    names.set(name, found);
    return found;
  };
  const given = [...(body.attributeProto ?? []), ...(call.attribute ?? [])];
  const scope = { rename, label, attributes: new Map(given.map((attribute) => [attribute.name ?? '', attribute])) };
  return [...(body.node ?? []).map((node) => bindNode(node, scope)), ...passedOn];
}

/** Puts each local function's body in the place of its calls, as the runtime does at load. */
export function inlineFunctions(model: onnx.IModelProto): onnx.IModelProto {
  const bodies: FunctionProto[] = model.functions ?? [];
  if (!bodies.length) return model;
  const functions = new Map(bodies.map((body) => [keyOf(body.domain, body.name, body.overload), body]));
  const freshName = createNameGenerator(model.graph ?? {});
  let count = 0;

  const expand = (node: NodeProto, callers: readonly FunctionProto[]): NodeProto[] => {
    if (++count > MOST_NODES) throw new Error(`its functions expand to over ${MOST_NODES.toLocaleString('en')} nodes`);
    const body = functions.get(keyOf(node.domain, node.opType, node.overload));
    if (body && callers.includes(body)) throw new Error(`its function "${body.name}" calls itself`);
    if (body) return bodyFor(node, body, freshName).flatMap((inner) => expand(inner, [...callers, body]));
    const attribute = node.attribute?.map((own) =>
      own.g ? copyMessage(own, { g: expandGraph(own.g, callers) }) : own,
    );
    return [copyMessage(node, { attribute })];
  };
  const expandGraph = (graph: onnx.IGraphProto, callers: readonly FunctionProto[]): onnx.IGraphProto =>
    copyMessage(graph, { node: graph.node?.flatMap((node) => expand(node, callers)) });

  const imports = [...(model.opsetImport ?? []), ...bodies.flatMap(({ opsetImport }) => opsetImport ?? [])];
  const domainOf = ({ domain }: onnx.IOperatorSetIdProto): string => (isStandardDomain(domain) ? '' : (domain ?? ''));
  const opsetImport = imports.filter(
    (entry, at) => imports.findIndex((other) => domainOf(other) === domainOf(entry)) === at,
  );
  return copyMessage(model, { graph: expandGraph(model.graph ?? {}, []), functions: [], opsetImport });
}
