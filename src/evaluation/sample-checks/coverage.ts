/**
 * Finds the nodes of a graph that the samples do not exercise: layers whose results a constant input masks out, and
 * nodes whose tensors are usually empty. Calibration and evaluation reveal little about such nodes.
 */

import { ignoreRuntimeFailure, type NamedTensors, withSession } from '../../backends/runtime/session.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { asFloats, bytesOf, type TensorData } from '../../ir/graph/tensor.js';
import { isLayer, isRandom, SHAPE_READING_OPS } from '../../ir/operators.js';
import { withLiftedConstants } from '../../passes/lift-constants.js';
import { COVERAGE_DEFAULTS } from './defaults.js';

/** The number of samples that are compared to find constant inputs. */
const SAMPLES_TO_COMPARE = 16;

const haveSameBytes = (a: TensorData, b: TensorData): boolean => Buffer.compare(bytesOf(a.data), bytesOf(b.data)) === 0;

/** Returns the model inputs that are the same in all of the compared samples, with their values. */
export async function findConstantInputs(graph: Graph, data: Dataset): Promise<NamedTensors> {
  if (graph.inputs.length < 2) return {};
  let constantInputs: NamedTensors | undefined;
  for await (const { feed } of data.subsample(SAMPLES_TO_COMPARE).stream('Reading samples')) {
    const entries = Object.entries(constantInputs ?? feed);
    constantInputs = Object.fromEntries(entries.filter(([name, tensor]) => haveSameBytes(tensor, feed[name])));
  }
  // If all inputs are constant, there is only one distinct sample, which shows nothing about any particular input.
  return constantInputs && Object.keys(constantInputs).length < graph.inputs.length ? constantInputs : {};
}

/** Maps each value that depends only on constant inputs (and weights) to the names of those inputs. */
function traceConstantInputs(graph: Graph, constantInputs: NamedTensors): Map<Value, string[]> {
  const inputsByValue = new Map<Value, string[]>();
  for (const input of graph.inputs) if (constantInputs[input.name]) inputsByValue.set(input, [input.name]);
  for (const node of graph.nodes()) {
    const nonConstantOperands = node.operands.filter(({ constant }) => !constant);
    if (
      !nonConstantOperands.length ||
      !nonConstantOperands.every((value) => inputsByValue.has(value)) ||
      isRandom(node)
    )
      continue;
    const inputs = [...new Set(nonConstantOperands.flatMap((value) => inputsByValue.get(value) ?? []))];
    for (const result of node.results) inputsByValue.set(result, inputs);
  }
  return inputsByValue;
}

/** Returns the operands that could mask another: either factor of a Mul, or the condition of a Where. */
function listPossibleMasks(node: Node): readonly Value[] {
  if (node.type === 'Mul') return node.operands;
  return node.type === 'Where' ? node.operands.slice(0, 1) : [];
}

/** Returns the operand that has no effect: the other factor of a Mul by zeros, or the input that a Where never selects. */
function findMaskedOperand(node: Node, mask: Value, maskValues: Float32Array): Value | undefined {
  if (!maskValues.length) return undefined;
  if (node.type === 'Mul')
    return maskValues.every((value) => value === 0) ? node.operands.find((operand) => operand !== mask) : undefined;
  const [, whenTrue, whenFalse] = node.inputs;
  const [condition] = maskValues;
  if (!maskValues.every((value) => value === condition)) return undefined;
  return condition ? whenFalse : whenTrue;
}

/** One operand of one node that has no effect on the node's result. */
interface MaskedEdge {
  node: Node;
  operand: Value;
}

/** Returns the nodes whose values reach a graph output by some path that avoids the masked edges. */
function findLiveNodes(graph: Graph, maskedEdges: readonly MaskedEdge[]): Set<Node> {
  const live = new Set(graph.outputs.flatMap(({ producer }) => producer ?? []));
  // The loop also visits the nodes that it adds to the set.
  for (const node of live) {
    if (SHAPE_READING_OPS.has(node.type)) continue;
    for (const operand of node.operands) {
      const isMasked = maskedEdges.some((edge) => edge.node === node && edge.operand === operand);
      if (!isMasked && operand.producer) live.add(operand.producer);
    }
  }
  return live;
}

export interface CutOffLayers {
  /** The names of the constant inputs that do the masking. */
  inputs: string[];
  /** The names of the weighted layers whose results reach no output. */
  layers: string[];
}

/** Finds the layers that constant inputs cut off from the outputs. An all-zero mask does that to an inpainting model, for example. */
export async function findLayersCutOffByConstants(
  source: Graph,
  constantInputs: NamedTensors,
): Promise<CutOffLayers | undefined> {
  if (!Object.keys(constantInputs).length) return undefined;
  const graph = withLiftedConstants(source);
  const inputsByValue = traceConstantInputs(graph, constantInputs);
  const maskingNodes = graph.nodes().flatMap((node) => {
    const mask = listPossibleMasks(node).find((operand) => inputsByValue.has(operand));
    return mask && !inputsByValue.has(node.output) ? [{ node, mask }] : [];
  });
  if (!maskingNodes.length) return undefined;

  // The masks depend only on the constant inputs, so one run gives their values for all samples.
  const maskGraph = graph.extractOutputs([...new Set(maskingNodes.map(({ mask }) => mask.name))]);
  const maskTensors = await ignoreRuntimeFailure(
    withSession(maskGraph, { optimization: 'disabled' }, (session) => session.run(constantInputs)),
  );
  const maskedEdges = maskingNodes.flatMap(({ node, mask }) => {
    const tensor = maskTensors?.[mask.name];
    const operand = tensor && findMaskedOperand(node, mask, asFloats(tensor));
    return operand ? [{ node, operand, inputs: inputsByValue.get(mask) ?? [] }] : [];
  });

  const stillLive = findLiveNodes(graph, maskedEdges);
  const layers = [...findLiveNodes(graph, [])].filter((node) => isLayer(node) && !stillLive.has(node)).reverse();
  if (!layers.length) return undefined;
  return {
    inputs: [...new Set(maskedEdges.flatMap(({ inputs }) => inputs))],
    layers: layers.map(({ displayName }) => displayName),
  };
}

/**
 * Returns how many of the `totalCalls` calibration runs of a model must execute a conditional region, such as an If
 * branch or an expert, for its activation ranges to be trusted.
 */
export function computeMinCalibrationCalls(totalCalls: number): number {
  // In a small calibration set, a fixed fraction of the calls (1 / `smallSetDivisor`) is enough.
  return Math.max(1, Math.min(COVERAGE_DEFAULTS.minCalls, totalCalls / COVERAGE_DEFAULTS.smallSetDivisor));
}

/**
 * Finds the nodes that read or write a tensor that is empty on so many samples that its calibration range cannot be
 * trusted.
 */
export async function findRarelyRunNodes(graph: Graph, data: Dataset): Promise<Node[]> {
  // Only the tensors that were empty on the one sample whose shapes `observedDims` records are examined.
  const sometimesEmpty = graph
    .values()
    .filter(({ type, observedDims, constant }) => type === 'float32' && !constant && observedDims?.includes(0));
  if (!sometimesEmpty.length) return [];
  const sizeGraph = graph.clone();
  const tensors = sometimesEmpty.map((value) => ({
    value,
    sizeName: sizeGraph.op('Size', [sizeGraph.value(value.name)]).name,
    nonEmptyCalls: 0,
  }));
  let totalCalls = 0;
  await withSession(sizeGraph.extractOutputs(tensors.map(({ sizeName }) => sizeName)), {}, async (session) => {
    for await (const { feed } of data.stream('Looking for empty tensors')) {
      const sizes = await session.run(feed);
      totalCalls++;
      for (const tensor of tensors) if (Number(sizes[tensor.sizeName].data[0])) tensor.nonEmptyCalls++;
      if (tensors.every(({ nonEmptyCalls }) => nonEmptyCalls >= COVERAGE_DEFAULTS.minCalls)) return;
    }
  });
  return tensors
    .filter(({ nonEmptyCalls }) => nonEmptyCalls < computeMinCalibrationCalls(totalCalls))
    .flatMap(({ value: { producer, consumers } }) => [...(producer ? [producer] : []), ...consumers]);
}
