import type { Feed } from '../../backends/runtime/session.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { asFloats, castValues } from '../../ir/graph/tensor.js';
import { isRandom, VALUE_PRESERVING_OPS } from '../../ir/operators.js';
import { findDurationRoundings } from '../../ir/shapes/durations.js';
import { withLiftedConstants } from '../../passes/lift-constants.js';

/** An input that sets how loud some noise is, or one place in it. */
interface Gain {
  input: string;
  index?: number;
}

function gainBehind(value: Value, graph: Graph): Gain | undefined {
  const { producer } = value;
  if (graph.inputs.includes(value))
    return (value.declared?.dims ?? []).every((size) => size === 1) ? { input: value.name } : undefined;
  if (producer && VALUE_PRESERVING_OPS.has(producer.type)) return gainBehind(producer.input, graph);
  const index =
    producer?.type === 'Gather' && graph.inputs.includes(producer.input) ? producer.inputs[1]?.scalar : undefined;
  return producer && index !== undefined ? { input: producer.input.name, index } : undefined;
}

function gainsOn(noise: Node, graph: Graph): Gain[] {
  const products = [...noise.output.consumers].filter(({ type }) => type === 'Mul' || type === 'Cast');
  return products.flatMap((node) => {
    const own = node.operands.flatMap((operand) => gainBehind(operand, graph) ?? []);
    return own.length ? own : gainsOn(node, graph);
  });
}

function withZeros(feed: Feed, gains: readonly Gain[]): Feed {
  const quiet = { ...feed };
  for (const { input, index } of gains) {
    const { type, dims } = quiet[input];
    const values = asFloats(quiet[input]).map((value, at) => (index === undefined || at === index ? 0 : value));
    quiet[input] = { type, dims, data: castValues(type, values) };
  }
  return quiet;
}

/**
 * Seeds give two models the same noise only while its shape is the same. In a voice, one duration that rounds the other
 * way changes that shape. So its noise is turned off for both, by the inputs that it is multiplied by.
 */
export function createNoiseSuppressor(source: Graph): {
  suppressNoise(feed: Feed): Feed;
  noiseScaleInputs: string[];
  isStillRandom: boolean;
} {
  if (!source.nodes().some(isRandom))
    return { suppressNoise: (feed) => feed, noiseScaleInputs: [], isStillRandom: false };
  const graph = withLiftedConstants(source);
  const hasDurations = findDurationRoundings(graph).length > 0;
  const gains = graph
    .nodes()
    .filter(isRandom)
    .map((node) => (hasDurations ? gainsOn(node, graph) : []));
  return {
    suppressNoise: (feed) => withZeros(feed, gains.flat()),
    noiseScaleInputs: gains.flat().map(({ input }) => input),
    isStillRandom: gains.some(({ length }) => !length),
  };
}
