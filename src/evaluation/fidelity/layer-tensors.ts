/** Finds the intermediate tensors that an FP32 graph and its quantized version have in common, and the layers that compute them. */

import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { consumersExceptShapeOps, SHAPE_READING_OPS, WEIGHTED_OPS } from '../../ir/operators.js';

/** An intermediate tensor that both graphs compute. */
export interface SharedTensor {
  /** The node of the FP32 graph whose result it is: a layer, or a residual Add. */
  source: Node;
  /** The tensor in the FP32 graph. */
  original: Value;
  /** The tensor in the quantized graph. */
  quantized: Value;
  /** The range of the Q/DQ pair after `quantized`, if its saturation may stand in for a Relu or a Clip of the FP32 graph. */
  range?: [min: number, max: number];
  /** Whether its channels are the last axis, as after a MatMul, and not the second, as after a Conv. */
  channelsLast: boolean;
}

/** The operators that a quantizer may fuse into a layer, which can remove or rename the layer's output. */
const TRAILING_OPS = /^(BatchNormalization|Relu|Clip|LeakyRelu|HardSwish|Add|Mul|Identity)$/;

/** Whether a node is an activation function whose work the saturation of a Q/DQ pair can do. */
const isClamp = (node: Node | undefined): boolean => node?.type === 'Relu' || node?.type === 'Clip';

/** Returns the values that are computed from a graph's inputs. */
function findActivations(graph: Graph): Set<Value> {
  const activations = new Set(graph.inputs.filter(({ defaultTensor }) => !defaultTensor));
  for (const { operands, results } of graph.nodes())
    if (operands.some((operand) => activations.has(operand))) for (const result of results) activations.add(result);
  return activations;
}

/** Returns the Q/DQ pair that computes a tensor or that reads it, if there is one. */
function findQdqPair(tensor: Value): { quantize: Node; dequantize: Node } | undefined {
  const findConsumer = ({ consumers }: Value, type: string): Node | undefined =>
    [...consumers].find((node) => node.type === type);
  const { producer } = tensor;
  const quantize =
    producer?.type === 'DequantizeLinear' ? producer.input.producer : findConsumer(tensor, 'QuantizeLinear');
  if (quantize?.type !== 'QuantizeLinear') return undefined;
  const dequantize = findConsumer(quantize.output, 'DequantizeLinear');
  return dequantize && { quantize, dequantize };
}

/** Returns the range that a per-tensor QuantizeLinear can represent. */
function readRange({ inputs: [, scaleInput, zeroPointInput] }: Node): SharedTensor['range'] {
  const [, unsigned, bits] = /^(u?)int(\d+)$/.exec(zeroPointInput?.constant?.type ?? '') ?? [];
  const scale = scaleInput?.scalar;
  const zeroPoint = zeroPointInput?.scalar;
  if (!bits || scale === undefined || zeroPoint === undefined) return undefined;
  const levelCount = 2 ** Number(bits);
  const lowest = (unsigned ? 0 : -levelCount / 2) - zeroPoint;
  return [lowest * scale, (lowest + levelCount - 1) * scale];
}

/** Returns a copy of a graph whose activations are neither rounded nor clipped, except that a range from zero still acts as a Relu. */
export function bypassQdqPairs(quantized: Graph): Graph {
  const graph = quantized.clone();
  for (const node of graph.nodes()) {
    const quantize = node.inputs[0]?.producer;
    if (node.type !== 'DequantizeLinear' || quantize?.type !== 'QuantizeLinear' || quantize.input.constant) continue;
    const bypass = graph.addNode(readRange(quantize)?.[0] === 0 ? 'Relu' : 'Identity', [quantize.input]);
    graph.remove(node);
    bypass.setOutput(0, node.output);
  }
  return graph;
}

/** Whether one of the next layers after a tensor has a statically quantized input. */
function feedsStaticLayer(tensor: Value): boolean {
  const reached = new Set([tensor]);
  for (const value of reached) {
    for (const { type, results } of consumersExceptShapeOps(value)) {
      if (!WEIGHTED_OPS.has(type)) for (const result of results) reached.add(result);
      else if (value.producer?.type === 'DequantizeLinear') return true;
    }
  }
  return false;
}

/**
 * Chooses the side of a tensor's Q/DQ pair on which it is observed. A rounding error is attributed to the quantized layer
 * that reads it, as in dynamic quantization. Only if there is none does it count against the layer before it.
 */
function chooseSideOfPair([original, tensor]: readonly [Value, Value]): Pick<SharedTensor, 'quantized' | 'range'> {
  const pair = findQdqPair(tensor);
  if (!pair) return { quantized: tensor };
  const range = readRange(pair.quantize);
  const rounded = pair.dequantize.output;
  if (!range || !feedsStaticLayer(rounded)) return { quantized: rounded };
  return { quantized: pair.quantize.input, range: isClamp(original.producer) ? range : undefined };
}

/**
 * Matches a node's result by the tensors' names, among its output and those of the trailing operators after it. The match
 * is the first one that is rounded and not clamped again, since an integer kernel ends there, or else the last one that both graphs have.
 */
function matchByTensorName(
  source: Node,
  quantized: Graph,
  isJoin: (node: Node) => boolean,
): [Value, Value] | undefined {
  let match: [Value, Value] | undefined;
  let node: Node | undefined = source;
  do {
    const original: Value = node.output;
    const namesake = quantized.find(original.name);
    if (namesake?.producer && namesake.producer.type !== 'QuantizeLinear') {
      match = [original, namesake];
      if (findQdqPair(namesake) && !isClamp(original.soleConsumer)) break;
    }
    node = original.soleConsumer;
  } while (node && TRAILING_OPS.test(node.type) && !isJoin(node));
  return match;
}

/** Matches a node's result through the node of the same name, and the unnamed nodes that rescale an integer product. */
function matchByNodeName(source: Node, nodesByName: ReadonlyMap<string, Node>): [Value, Value] | undefined {
  const namesake = source.name ? nodesByName.get(source.name) : undefined;
  if (!namesake) return undefined;
  let node: Node = namesake;
  if (node.type === 'MatMulInteger') {
    const isRescaling = ({ name, type }: Node): boolean => !name && ['Cast', 'Mul', 'Add'].includes(type);
    while (node.output.soleConsumer && isRescaling(node.output.soleConsumer)) node = node.output.soleConsumer;
  }
  return [source.output, node.output];
}

/**
 * Matches the results of the layers and of the residual Adds by their names, in execution order. Without the Adds, the
 * rounding errors of a residual stream would count against every later layer that reads it.
 *
 * @param original The FP32 graph, whose layers have tags.
 */
export function findSharedTensors(original: Graph, quantized: Graph): SharedTensor[] {
  const activations = findActivations(original);
  const isJoin = ({ operands }: Node): boolean => operands.filter((operand) => activations.has(operand)).length > 1;
  const nodesByName = new Map(quantized.nodes().map((node) => [node.name, node]));
  const tensors: SharedTensor[] = [];
  // A residual Add is taken to have the layout of the layer before it.
  let channelsLast = true;
  for (const source of original.nodes()) {
    if (source.layer) channelsLast = !source.type.startsWith('Conv');
    else if (source.type !== 'Add' || !isJoin(source)) continue;
    const match = matchByTensorName(source, quantized, isJoin) ?? matchByNodeName(source, nodesByName);
    if (match) tensors.push({ source, channelsLast, original: match[0], ...chooseSideOfPair(match) });
  }
  return tensors;
}

/** Returns the nodes that compute a tensor from the nearest of `boundaries` before it, the nearest node first. */
export function listNodesSince(tensor: Value, boundaries: ReadonlySet<Value>): Node[] {
  const nodes = new Set(tensor.producer ? [tensor.producer] : []);
  for (const { type, operands } of nodes) {
    if (SHAPE_READING_OPS.has(type)) continue;
    for (const operand of operands) if (operand.producer && !boundaries.has(operand)) nodes.add(operand.producer);
  }
  return [...nodes];
}

/** Shared tensors whose errors are attributed to the same layers. */
export interface TensorGroup {
  /** Usually one layer. There are several if the quantized graph lacks the tensors between them. */
  layers: Node[];
  tensors: SharedTensor[];
  /** The nearest earlier layers, whose results `layers` read. */
  inputLayers: Node[];
}

/** Groups tensors by the layers that compute them. A residual Add goes with the latest layer that feeds it. */
export function groupByLayer(tensors: readonly SharedTensor[]): TensorGroup[] {
  const boundaries = new Set(tensors.map(({ original }) => original));
  const groups: TensorGroup[] = [];
  for (const tensor of tensors) {
    const nodes = listNodesSince(tensor.original, boundaries);
    const layers = nodes.filter(({ layer }) => layer).reverse();
    const operands = new Set(nodes.flatMap((node) => node.operands));
    const inputGroups = groups.filter((group) => group.tensors.some(({ original }) => operands.has(original)));
    if (!layers.length) inputGroups.at(-1)?.tensors.push(tensor);
    else
      groups.push({ layers, tensors: [tensor], inputLayers: inputGroups.flatMap((group) => group.layers.slice(-1)) });
  }
  return groups;
}
