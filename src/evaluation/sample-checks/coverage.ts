import { type Feed, ignoreRuntimeFailure, withSession } from '../../backends/runtime/session.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { asFloats, bytesOf, type TensorData } from '../../ir/graph/tensor.js';
import { isLayer, isRandom, SHAPE_ONLY_OPS } from '../../ir/operators.js';
import { withLiftedConstants } from '../../passes/lift-constants.js';

/** Enough to tell an input that is the same in every sample. */
const COMPARED = 16;

const isSame = (a: TensorData, b: TensorData): boolean => Buffer.compare(bytesOf(a.data), bytesOf(b.data)) === 0;

/** The inputs that have one value in all of these samples, with that value. */
export async function findConstantInputs(graph: Graph, data: Dataset): Promise<Feed> {
  if (graph.inputs.length < 2) return {};
  let held: Feed | undefined;
  for await (const { feed } of data.take(COMPARED).stream('Reading samples'))
    held = Object.fromEntries(Object.entries(held ?? feed).filter(([name, tensor]) => isSame(tensor, feed[name])));
  // One sample, or copies of one, says nothing of any input.
  return held && Object.keys(held).length < graph.inputs.length ? held : {};
}

/** For each value that depends on held inputs and on no other, which ones. */
function heldValues(graph: Graph, held: Feed): Map<Value, string[]> {
  const sources = new Map(graph.inputs.filter(({ name }) => held[name]).map((input) => [input, [input.name]]));
  for (const node of graph.nodes()) {
    const variables = node.operands.filter(({ constant }) => !constant);
    if (!variables.length || !variables.every((value) => sources.has(value)) || isRandom(node)) continue;
    for (const value of node.results) sources.set(value, [...new Set(variables.flatMap((x) => sources.get(x) ?? []))]);
  }
  return sources;
}

/** The operand that a Mul by zeros, or a Where that always picks the other, shuts out. */
function shutOut(node: Node, gate: Value, values: Float32Array): Value | undefined {
  if (!values.length) return undefined;
  if (node.type === 'Mul')
    return values.every((value) => value === 0) ? node.operands.find((x) => x !== gate) : undefined;
  return values.every((value) => value === values[0]) ? node.inputs[values[0] ? 2 : 1] : undefined;
}

export interface MaskedLayers {
  inputs: string[];
  /** The labels of the layers whose results reach no output. */
  layers: string[];
}

/** What held inputs keep from ever showing in the outputs, as a mask of zeros does an inpainter's work. */
export async function findMaskedLayers(source: Graph, held: Feed): Promise<MaskedLayers | undefined> {
  if (!Object.keys(held).length) return undefined;
  const graph = withLiftedConstants(source);
  const sources = heldValues(graph, held);
  const gates = graph.nodes().flatMap((node) => {
    const gate = { Mul: node.operands, Where: node.operands.slice(0, 1) }[node.type]?.find((x) => sources.has(x));
    return gate && !sources.has(node.output) ? [{ node, gate }] : [];
  });
  if (!gates.length) return undefined;
  const probe = graph.extractOutputs([...new Set(gates.map(({ gate }) => gate.name))]);
  const found = await ignoreRuntimeFailure(
    withSession(probe, { optimization: 'disabled' }, (session) => session.run(held)),
  );
  const closed = gates.flatMap(({ node, gate }) => {
    const operand = found?.[gate.name] && shutOut(node, gate, asFloats(found[gate.name]));
    return operand ? [{ node, operand, inputs: sources.get(gate) ?? [] }] : [];
  });

  const liveWithout = (cuts: typeof closed): Set<Node> => {
    const live = new Set(graph.outputs.flatMap(({ producer }) => producer ?? []));
    for (const node of live) {
      const read = node.operands.filter((x) => !cuts.some((cut) => cut.node === node && cut.operand === x));
      for (const { producer } of SHAPE_ONLY_OPS.has(node.type) ? [] : read) if (producer) live.add(producer);
    }
    return live;
  };
  const heard = liveWithout(closed);
  const layers = [...liveWithout([])].filter((node) => isLayer(node) && !heard.has(node)).reverse();
  if (!layers.length) return undefined;
  return { inputs: [...new Set(closed.flatMap(({ inputs }) => inputs))], layers: layers.map(({ label }) => label) };
}

/** Calls needed to calibrate a region's ranges. With fewer, new inputs are often clipped. Empirical. */
const CALLS_FOR_RANGES = 16;

/**
 * How many of a model's calls must run a conditional region, such as a branch or an expert, for it to get static ranges.
 * A small calibration set is the user's choice, so a third of it is always enough.
 */
export function minCallsForRanges(totalCalls: number): number {
  return Math.max(1, Math.min(CALLS_FOR_RANGES, totalCalls / 3));
}

/** Finds the nodes that read or write a tensor that is empty on so many samples that its range is unknown. */
export async function findRarelyRunNodes(graph: Graph, data: Dataset): Promise<Node[]> {
  const empty = graph
    .values()
    .filter(({ type, sampleDims: seen, constant }) => type === 'float32' && !constant && seen?.includes(0));
  if (!empty.length) return [];
  const probe = graph.clone();
  const tensors = empty.map((value) => ({ value, size: probe.op('Size', [probe.value(value.name)]).name, calls: 0 }));
  let totalCalls = 0;
  await withSession(probe.extractOutputs(tensors.map(({ size }) => size)), {}, async (session) => {
    for await (const { feed } of data.stream('Looking for empty tensors')) {
      const results = await session.run(feed);
      totalCalls++;
      for (const tensor of tensors) if (Number(results[tensor.size].data[0])) tensor.calls++;
      if (tensors.every(({ calls }) => calls >= CALLS_FOR_RANGES)) return;
    }
  });
  return tensors
    .filter(({ calls }) => calls < minCallsForRanges(totalCalls))
    .flatMap(({ value: { producer, consumers } }) => [...(producer ? [producer] : []), ...consumers]);
}
