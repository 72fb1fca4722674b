/**
 * Reports what became of each weighted layer of the user's model.
 *
 * Rewrites add, split and merge layers, so the written graph's nodes are not the user's. Each source layer is therefore
 * matched with the written layers that do its work, which give its scheme. Most layers match by name. Layers that were
 * merged or have no name match by position: the source layer and the written layer lead to the same tensor or the same
 * next layer.
 *
 * A node's `id` is the name of its first output. Its `displayName` is its name, or its `id` if it has none.
 * A *scheme* says how a layer is stored and computed: `w8a16-static` has 8-bit weights and calibrated 16-bit activations.
 * Plain `w8` stores 8-bit weights but computes in float, and `-group` has one scale for each group of weights.
 */

import type { FloatLayer, LayerScheme, SourceLayer } from '../../common/api/measures.js';
import { isRotationMatMul } from '../../evaluation/kernels/kernels.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { findDequantizeProducer, readQuantizedType } from '../../ir/graph/qdq.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { parseBodies } from '../../ir/onnx/bodies.js';
import { DATA_TYPES, isInt4Tensor } from '../../ir/onnx/tensors.js';
import { CONTRIB_WEIGHT_INPUTS, isContribOp, isLayer } from '../../ir/operators.js';

/** A value that depends on no input of the model, and so may be a weight. */
interface InputIndependentValue {
  /** The initializer or Constant that the value is computed from. */
  stored: Tensor;
  /** Whether the value is float16, after any Cast. */
  isFloat16: boolean;
  /** Whether a DequantizeLinear computes it. */
  isDequantized: boolean;
  /** Whether it is dequantized with one scale for each group of weights. */
  isGroupWise: boolean;
}

/** The main graph, or the body of an If, Loop or Scan. */
interface Scope {
  graph: Graph;
  /** The scope's layers in execution order, with the weight of each. */
  layers: Map<Node, InputIndependentValue>;
  /** The bodies of its control-flow nodes, in order. `index` tells apart the bodies of one `owner`, such as an If's two. */
  children: { owner: Node; index: number; scope: Scope }[];
}

function describeConstant(stored: Tensor): InputIndependentValue {
  return { stored, isFloat16: stored.type === 'float16', isDequantized: false, isGroupWise: false };
}

/** Describes a node's result, or returns undefined if it depends on an input. A weight is taken to come from the first operand. */
function describeIndependentResult(
  node: Node,
  independentValues: ReadonlyMap<string, InputIndependentValue>,
): InputIndependentValue | undefined {
  const attribute = node.type === 'Constant' ? node.attributes.get('value') : undefined;
  if (attribute && 'tensor' in attribute) return describeConstant(attribute.tensor);
  const operands = node.operands.flatMap(({ name }) => independentValues.get(name) ?? []);
  if (!operands.length || operands.length < node.operands.length) return undefined;
  // Where a runtime has no group-wise DequantizeLinear, a Gather repeats each scale across its group.
  const spreadsScales = node.type === 'Gather' && node.number('axis', 0) === -1;
  return {
    stored: operands[0].stored,
    isFloat16: node.type === 'Cast' ? node.number('to', 0) === DATA_TYPES.float16 : operands[0].isFloat16,
    isDequantized: node.type === 'DequantizeLinear',
    isGroupWise: spreadsScales || node.number('block_size', 0) > 0 || operands.some(({ isGroupWise }) => isGroupWise),
  };
}

/** Lists the inputs of a node that may hold a layer's weight. It is empty for a node that is not a layer. */
function listWeightInputs(node: Node): (Value | undefined)[] {
  if (isLayer(node) || node.type === 'MatMulInteger') return [node.inputs[1], node.inputs[0]];
  if (!isContribOp(node) || node.type === 'EmbedLayerNormalization') return [];
  return (CONTRIB_WEIGHT_INPUTS.get(node.type) ?? []).map((index) => node.inputs[index]);
}

/** Finds the weighted layers of a graph and of its subgraphs, which can also read `outerValues`. */
function readScope(graph: Graph, outerValues: ReadonlyMap<string, InputIndependentValue> = new Map()): Scope {
  const independentValues = new Map(outerValues);
  for (const { name, constant, defaultTensor } of graph.values()) {
    const stored = constant ?? defaultTensor;
    if (stored) independentValues.set(name, describeConstant(stored));
  }
  const scope: Scope = { graph, layers: new Map(), children: [] };
  for (const node of graph.nodes()) {
    for (const [index, body] of parseBodies(graph, node).entries())
      scope.children.push({ owner: node, index, scope: readScope(body, independentValues) });
    const independentResult = node.mayHaveSubgraphs ? undefined : describeIndependentResult(node, independentValues);
    if (independentResult) {
      for (const { name } of node.results) independentValues.set(name, independentResult);
      continue;
    }
    const [weight] = listWeightInputs(node).flatMap((input) => (input && independentValues.get(input.name)) ?? []);
    if (weight) scope.layers.set(node, weight);
  }
  return scope;
}

/** Reads the scheme of a layer in a written graph. */
function readScheme(node: Node, { stored, isFloat16, isDequantized, isGroupWise }: InputIndependentValue): LayerScheme {
  if (node.type === 'MatMulInteger') return 'w8a8-dynamic';
  if (isInt4Tensor(stored)) return 'w4-group';
  if (isGroupWise && stored.type === 'int8') return 'w8-group';
  const inputDequantizer = findDequantizeProducer(node.inputs[0]);
  if (isDequantized && inputDequantizer)
    return readQuantizedType(inputDequantizer) === 'uint16' ? 'w8a16-static' : 'w8a8-static';
  if (stored.type === 'int8' || stored.type === 'uint8') return 'w8';
  return isFloat16 ? 'fp16' : 'fp32';
}

/** Removes the suffix that a name gets if it clashes with another while an If's branches are flattened. */
const stripBranchSuffix = (name: string): string => name.replace(/@(then|else)_branch(_\d+)?/g, '');

/** A place that both graphs have: a tensor's name, or a layer of the source graph. */
type Landmark = string | Node;

/**
 * Walks forward from a layer, and returns the first landmark on each path.
 *
 * @param sharedNames The tensor names that both graphs have.
 * @param toSourceLayers Returns the source layers that a node stands for, or undefined if it is not a layer.
 */
function findNextLandmarks(
  layer: Node,
  sharedNames: ReadonlySet<string>,
  toSourceLayers: (node: Node) => Node[] | undefined,
): Set<Landmark> {
  const landmarks = new Set<Landmark>();
  const reached = new Set(layer.results);
  // A Set's iterator also visits the values that are added on the way.
  for (const value of reached) {
    const name = stripBranchSuffix(value.name);
    if (sharedNames.has(name)) {
      landmarks.add(name);
      continue;
    }
    for (const consumer of value.consumers) {
      const sourceLayers = toSourceLayers(consumer);
      if (sourceLayers) for (const sourceLayer of sourceLayers) landmarks.add(sourceLayer);
      else for (const result of consumer.results) reached.add(result);
    }
  }
  return landmarks;
}

/** Maps each written layer to a list of the source layer with the same name or id. The list is empty if there is none. */
function matchByName(source: Scope, written: Scope): Map<Node, Node[]> {
  const sourceLayers = [...source.layers.keys()];
  const sourceLayersByWritten = new Map<Node, Node[]>();
  for (const node of written.layers.keys()) {
    // A node that was edited in place still has its `idInSourceFile`. One that replaced another inherits its display name.
    const [id, displayName] = [node.idInSourceFile ?? node.id, node.displayName].map(stripBranchSuffix);
    const sameName = sourceLayers.filter((layer) => layer.displayName === displayName);
    const match = sameName.length === 1 ? sameName[0] : sourceLayers.find((layer) => layer.id === id);
    sourceLayersByWritten.set(node, match ? [match] : []);
  }
  return sourceLayersByWritten;
}

/** Maps each source layer of one scope to the written layers that do its work. */
function matchLayers(source: Scope, written: Scope): Map<Node, Node[]> {
  const sourceLayersByWritten = matchByName(source, written);
  const writtenNames = written.graph
    .nodes()
    .flatMap(({ results }) => results.map(({ name }) => stripBranchSuffix(name)));
  const sharedNames = new Set(writtenNames.filter((name) => source.graph.find(name)));
  const writtenLayers = [...written.layers.keys()];
  // The MatMuls that the quantizer adds to rotate activations stand for no source layer.
  const matchableLayers = writtenLayers.filter((node) => !isRotationMatMul(node));
  const unmatchedLayers = matchableLayers.filter((node) => !sourceLayersByWritten.get(node)?.length);
  const matches = new Map<Node, Node[]>();

  // The last layer goes first, so that each match becomes a landmark for the layers before it.
  for (const layer of [...source.layers.keys()].reverse()) {
    const landmarks = findNextLandmarks(layer, sharedNames, (node) => (source.layers.has(node) ? [node] : undefined));
    const leadsToSamePlace = (node: Node): boolean => {
      const writtenLandmarks = findNextLandmarks(node, sharedNames, (next) => sourceLayersByWritten.get(next));
      return [...writtenLandmarks].some((landmark) => landmarks.has(landmark));
    };
    const byName = writtenLayers.filter((node) => sourceLayersByWritten.get(node)?.includes(layer));
    // A layer that matched by name may have been split, and its other pieces are among the unmatched nodes. A layer
    // that did not match by name may have been merged into a node that bears another layer's name, so all nodes are
    // searched.
    const byPosition = (byName.length ? unmatchedLayers : matchableLayers).filter(leadsToSamePlace);
    for (const node of byPosition) sourceLayersByWritten.get(node)?.push(layer);
    matches.set(layer, [...byName, ...byPosition]);
  }
  return matches;
}

/** Returns the scheme that holds the most weights of these written layers, or 'removed' if there are no layers. */
function findMainScheme(nodes: readonly Node[], written: Scope): LayerScheme {
  const weightCounts = new Map<LayerScheme, number>();
  for (const node of nodes) {
    const weight = written.layers.get(node);
    if (!weight) continue;
    const scheme = readScheme(node, weight);
    weightCounts.set(scheme, (weightCounts.get(scheme) ?? 0) + weight.stored.size);
  }
  return [...weightCounts].sort((a, b) => b[1] - a[1]).at(0)?.[0] ?? 'removed';
}

/** What the quantizer decided for one graph. */
export interface QuantizerDecisions {
  /** The nodes of the rewritten graph that it kept in float, with its reasons. */
  floatLayers: readonly FloatLayer[];
  /** Whether it converted the graph's float arithmetic to FP16, where that is safe. */
  usesFp16: boolean;
}

/** Explains why a source layer computes in float, or returns undefined if there is nothing to explain. */
function explainFloat(
  layer: Node,
  matches: readonly Node[],
  scheme: LayerScheme,
  { floatLayers, usesFp16 }: QuantizerDecisions,
): string | undefined {
  if (!['w8', 'fp16', 'fp32'].includes(scheme)) return undefined;
  if (layer.excluded) return 'excluded';
  // A node without a name is listed under its output's, which Q/DQ placement may since have extended with "_float".
  const displayNames = [layer, ...matches].flatMap(({ displayName }) => [
    displayName,
    displayName.replace(/_float(_\d+)?$/, ''),
  ]);
  const names = new Set(displayNames.map(stripBranchSuffix));
  const listed = floatLayers.find(({ name }) => names.has(stripBranchSuffix(name)));
  if (listed) return listed.reason;
  if (!usesFp16) return 'no INT8 kernel in this form';
  return scheme === 'fp32' ? 'FP16 is not safe or not supported there' : undefined;
}

function listScopeLayers(source: Scope, written: Scope, decisions: QuantizerDecisions): SourceLayer[] {
  const matchesByLayer = matchLayers(source, written);
  const layers = [...source.layers.keys()].map((layer): SourceLayer => {
    const matches = matchesByLayer.get(layer) ?? [];
    const scheme = findMainScheme(matches, written);
    const reason = explainFloat(layer, matches, scheme, decisions);
    return { name: layer.displayName, operator: layer.type, scheme, ...(reason && { reason }) };
  });
  for (const { owner, index, scope } of source.children) {
    const isSameOwner = (other: Node): boolean =>
      stripBranchSuffix(other.idInSourceFile ?? other.id) === owner.id ||
      (owner.name !== '' && other.name === owner.name);
    const body = written.children.find((child) => child.index === index && isSameOwner(child.owner));
    layers.push(...listScopeLayers(scope, body?.scope ?? written, decisions));
  }
  return layers;
}

/**
 * Lists the weighted layers of `source`, each with the scheme that it has in `written`. The layers of subgraphs come last.
 * A MatMul of two activations, as in attention, has no weights and is not listed.
 */
export function listSourceLayers(source: Graph, written: Graph, decisions: QuantizerDecisions): SourceLayer[] {
  return listScopeLayers(readScope(source), readScope(written), decisions);
}
