/**
 * Computes the gate of a HardSwish from its quantized input, with no arithmetic.
 *
 * HardSwish is x · Clip(slope · x + offset, 0, ceiling), and the second factor is its *gate*. An earlier rewrite
 * computes slope · x + offset with a 1×1 depthwise Conv. If all channels have the same slope and
 * offset, a change of scale and zero point does the same. The gate is then x's quantized values, clipped and
 * dequantized with other parameters, and the Conv is not needed.
 *
 * In a `Placement`, `integerNodes` holds the ids of all int8 nodes, and `integerLayers` only the weighted layers among
 * them.
 */
import type { Graph } from '../../ir/graph/graph.js';
import { asConv, biasOrZeros } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { clipBounds } from '../../ir/operators.js';
import { matchGatedActivation } from '../../passes/patterns/gated-activations.js';
import { DERIVED_GATE_DEFAULTS } from './defaults.js';
import type { DerivedGate, Placement, QuantParams } from './qdq-plan.js';

const UINT8_MAX = 255;
/** The float error, in quantization steps, that is forgiven when a distance is rounded down to whole steps. */
const FLOOR_TOLERANCE_STEPS = 1e-3;
/** The furthest, in quantization steps, that the gate's ceiling may lie from a quantized value. */
const CEILING_TOLERANCE_STEPS = 0.01;

/** A HardSwish gate, Clip(slope · input + offset, 0, ceiling), that is the same in every channel. */
export interface UniformGate {
  input: Value;
  /** The Clip node, whose output is the gate. */
  clip: Node;
  slope: number;
  offset: number;
  ceiling: number;
}

/**
 * Matches x · Clip(Conv(x)) in int8, where the Conv computes slope · x + offset and no other node reads the Conv or the
 * Clip.
 */
function matchUniformGate(mul: Node, placement: Placement): UniformGate | undefined {
  const activation = placement.integerNodes.has(mul.results[0]?.name) ? matchGatedActivation(mul) : undefined;
  if (activation?.gateNodes.length !== 2) return undefined;

  const conv = asConv(activation.gateNodes[0]);
  const clip = activation.gateNodes[1];
  const bounds = clipBounds(clip);
  if (!conv?.node.isElementwiseOpAsConv || bounds?.[0] !== 0 || !Number.isFinite(bounds[1])) return undefined;
  const hasOtherConsumers = conv.node.output.soleConsumer !== clip || clip.output.soleConsumer !== mul;
  if (!placement.integerLayers.has(conv.node.id) || hasOtherConsumers) return undefined;

  const slopes = conv.weight.floats();
  const offsets = biasOrZeros(conv);
  const slope = slopes[0];
  const offset = offsets[0];
  const isUniform = slopes.every((other) => other === slope) && offsets.every((other) => other === offset);
  if (!(isUniform && slope > 0 && offset > 0)) return undefined;
  return { input: activation.input, clip, slope, offset, ceiling: bounds[1] };
}

/** Returns the int8 HardSwish gates that are the same in every channel. */
export function findUniformHardSwishGates(graph: Graph, placement: Placement): UniformGate[] {
  return graph.nodes().flatMap((node) => matchUniformGate(node, placement) ?? []);
}

/**
 * Returns the gates that can be derived from their quantized inputs, by the name of the gate's tensor.
 *
 * A gate closes (reaches 0) at x = -offset / slope, and that point must be a quantized value of x. So this function
 * changes `quantParams` in place: it enlarges x's scale slightly, and gives the gate the scale and zero point that
 * follow from x's.
 */
export function deriveGatesFromInputs(
  graph: Graph,
  placement: Placement,
  quantParams: Map<string, QuantParams>,
): Map<string, DerivedGate> {
  const derivedGates = new Map<string, DerivedGate>();
  for (const { input, clip, slope, offset, ceiling } of findUniformHardSwishGates(graph, placement)) {
    const inputParams = quantParams.get(input.name);
    if (inputParams?.type !== 'uint8') continue;
    const isSharedWithOtherTensors = [...quantParams.values()].filter((other) => other === inputParams).length > 1;
    if (isSharedWithOtherTensors) continue;

    // The gate closes this far below zero.
    const closingDistance = offset / slope;
    const stepsBelowZero = Math.floor(closingDistance / inputParams.scale + FLOOR_TOLERANCE_STEPS);
    if (stepsBelowZero < DERIVED_GATE_DEFAULTS.minStepsBelowZero || stepsBelowZero > inputParams.zeroPoint) continue;
    // The gate takes this many steps to rise from 0 to its ceiling.
    const rampSteps = (stepsBelowZero * ceiling) / offset;
    if (Math.abs(rampSteps - Math.round(rampSteps)) > CEILING_TOLERANCE_STEPS) continue;

    const scale = Math.fround(closingDistance / stepsBelowZero);
    // `low` and `high` are the quantized values of x at which the gate is 0 and at its ceiling.
    const low = inputParams.zeroPoint - stepsBelowZero;
    const high = Math.min(UINT8_MAX, low + Math.round(rampSteps));
    quantParams.set(input.name, { ...inputParams, scale });
    quantParams.set(clip.id, { type: 'uint8', scale: Math.fround(slope * scale), zeroPoint: low });
    derivedGates.set(clip.id, { source: input.name, low, high });
  }
  return derivedGates;
}
