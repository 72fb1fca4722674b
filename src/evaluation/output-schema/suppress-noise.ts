/**
 * Turns off the random noise in a text-to-speech model such as VITS, so that two versions of it can be compared.
 *
 * Fixed seeds give two models the same noise only while the noise tensor has the same shape in both. One phoneme duration
 * that rounds differently changes that shape. So the graph inputs that scale the noise are set to zero for both models.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { asFloats, castValues } from '../../ir/graph/tensor.js';
import { isRandom, REARRANGING_OPS } from '../../ir/operators.js';
import { findDurationRoundings } from '../../ir/shapes/durations.js';
import { withLiftedConstants } from '../../passes/lift-constants.js';

/** A graph input, or one element of it, by which random noise is multiplied. */
interface NoiseScale {
  input: string;
  /** The element's index. Absent if the input has only one element. */
  index?: number;
}

/**
 * Traces a factor back to a one-element graph input, or to one element that a Gather picks from a graph input.
 * Operators that only rearrange values, such as Reshape, are passed through.
 */
function traceToInput(factor: Value, graph: Graph): NoiseScale | undefined {
  if (graph.inputs.includes(factor)) {
    const isScalar = (factor.declared?.dims ?? []).every((size) => size === 1);
    return isScalar ? { input: factor.name } : undefined;
  }
  const { producer } = factor;
  if (!producer) return undefined;
  if (REARRANGING_OPS.has(producer.type)) return traceToInput(producer.input, graph);
  if (producer.type !== 'Gather' || !graph.inputs.includes(producer.input)) return undefined;
  const index = producer.inputs[1]?.scalar;
  return index === undefined ? undefined : { input: producer.input.name, index };
}

/** Follows a node's output through Muls and Casts, and returns the first graph inputs that scale it on each path. */
function findNoiseScales(noiseSource: Node, graph: Graph): NoiseScale[] {
  const consumers = [...noiseSource.output.consumers].filter(({ type }) => type === 'Mul' || type === 'Cast');
  return consumers.flatMap((consumer) => {
    const scales = consumer.operands.flatMap((operand) => traceToInput(operand, graph) ?? []);
    return scales.length ? scales : findNoiseScales(consumer, graph);
  });
}

/** Returns a copy of the model's input tensors in which these scales are zero. */
function zeroScales(inputs: NamedTensors, scales: readonly NoiseScale[]): NamedTensors {
  const zeroed = { ...inputs };
  for (const { input, index } of scales) {
    const { type, dims } = zeroed[input];
    const values = asFloats(zeroed[input]).map((value, i) => (index === undefined || i === index ? 0 : value));
    zeroed[input] = { type, dims, data: castValues(type, values) };
  }
  return zeroed;
}

export interface NoiseSuppressor {
  /** Returns the model's inputs with every noise scale set to zero. */
  suppressNoise(inputs: NamedTensors): NamedTensors;
  /** The names of the inputs that `suppressNoise` changes. */
  noiseScaleInputs: string[];
  /** Whether the graph has a random operator whose noise `suppressNoise` does not turn off. */
  isStillRandom: boolean;
}

/**
 * Finds the inputs that scale a model's noise. A model that predicts no phoneme durations keeps its noise: the noise
 * then has the same shape in both versions, so a fixed seed is enough.
 */
export function createNoiseSuppressor(source: Graph): NoiseSuppressor {
  if (!source.nodes().some(isRandom))
    return { suppressNoise: (inputs) => inputs, noiseScaleInputs: [], isStillRandom: false };
  // Constant nodes become initializers, so that a Gather's index can be read.
  const graph = withLiftedConstants(source);
  const predictsDurations = findDurationRoundings(graph).length > 0;
  const randomNodes = graph.nodes().filter(isRandom);
  const scalesByNode = randomNodes.map((node) => (predictsDurations ? findNoiseScales(node, graph) : []));
  const allScales = scalesByNode.flat();
  return {
    suppressNoise: (inputs) => zeroScales(inputs, allScales),
    noiseScaleInputs: allScales.map(({ input }) => input),
    isStillRandom: scalesByNode.some((scales) => scales.length === 0),
  };
}
