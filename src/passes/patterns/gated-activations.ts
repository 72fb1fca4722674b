/**
 * Recognizes gated activations, x · gate(x), such as HardSwish, SiLU and GELU, and finds the input range outside which
 * an activation saturates. Calibration uses both to choose quantization ranges.
 *
 * An *elementwise Conv* is a depthwise Conv that a rewrite inserted to run a simple step, such as a per-channel scale
 * and shift, in an int8 kernel.
 */

import { soleNonConstantInput } from '../../ir/graph/affine.js';
import { asConv, asLayer, biasOrZeros } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import {
  clipBounds,
  consumersExceptShapeOps,
  isMinWithZero,
  isReluLike,
  LOWER_SATURATION_INPUT,
  POOLING_OPS,
  REARRANGING_OPS,
  SATURATION_MAGNITUDE_BY_OP,
} from '../../ir/operators.js';

/** An activation x · gate(x) that is written as separate nodes. */
export interface GatedActivation {
  /** The activation's input. */
  input: Value;
  /** The nodes that compute gate(x), in order from x to the Mul. */
  gateNodes: Node[];
}

/** The most nodes that a gate may consist of. */
const MAX_GATE_NODES = 4;

/**
 * Matches a Mul of x with a short chain of nodes on x. A chain through a pool or a weighted layer that mixes channels
 * or pixels, as in squeeze-and-excite, does not match.
 */
export function matchGatedActivation(mul: Node): GatedActivation | undefined {
  if (mul.typeUnlessExcluded !== 'Mul') return undefined;
  for (const [x, gate] of [mul.operands, mul.operands.toReversed()]) {
    const gateNodes: Node[] = [];
    for (
      let node = gate.producer;
      node && gateNodes.length < MAX_GATE_NODES;
      node = soleNonConstantInput(node)?.producer
    ) {
      const layer = asLayer(node);
      const mixesValues =
        POOLING_OPS.has(node.type) || (layer && (!node.isElementwiseOpAsConv || layer.kernelPositions > 1));
      if (mixesValues) break;
      gateNodes.unshift(node);
      if (soleNonConstantInput(node) === x) return { input: x, gateNodes };
    }
  }
  return undefined;
}

/** Returns x if the node is the Mul of a SiLU, x · Sigmoid(x). */
export function matchSiluInput(mul: Node): Value | undefined {
  const gated = matchGatedActivation(mul);
  return gated?.gateNodes.length === 1 && gated.gateNodes[0].typeUnlessExcluded === 'Sigmoid' ? gated.input : undefined;
}

/**
 * Returns x if the node computes SiLU(x) or HardSwish(x). Such an x can take per-channel equalization scales only if an
 * elementwise Conv undoes them before the gate.
 */
export function matchSiluOrHardSwishInput(node: Node): Value | undefined {
  if (node.typeUnlessExcluded === 'HardSwish') return node.input;
  const gated = matchGatedActivation(node);
  return gated?.gateNodes.length === 1 && ['Sigmoid', 'HardSigmoid'].includes(gated.gateNodes[0].typeUnlessExcluded)
    ? gated.input
    : undefined;
}

/**
 * Returns the tensors whose useful range is asymmetric because of a gated activation or a Min(x, 0): the activation's
 * input, and every tensor from the activation's output up to the next weighted layer. The nodes must be in topological
 * order.
 */
export function findGatedTensors(sortedNodes: readonly Node[]): Set<Value> {
  const activationInputs = new Set<Value>();
  const downstream = new Set<Value>();
  for (const node of sortedNodes) {
    const isSingleNode =
      node.typeUnlessExcluded === 'HardSwish' || node.typeUnlessExcluded === 'Gelu' || isMinWithZero(node);
    const activationInput = isSingleNode ? node.input : matchGatedActivation(node)?.input;
    if (activationInput) activationInputs.add(activationInput);
    const propagates =
      (node.isElementwiseOpAsConv || !asLayer(node)) && node.operands.some((value) => downstream.has(value));
    if (activationInput || propagates) {
      for (const value of node.results) downstream.add(value);
    }
  }
  return new Set([...activationInputs, ...downstream]);
}

/**
 * Gives the [low, high] interval to which a tensor can be clipped without changing its consumers' outputs. The interval
 * holds for `channel`, or for all channels if that is omitted.
 */
export type SaturationBounds = (channel?: number) => [number, number];

const UNBOUNDED: [number, number] = [-Infinity, Infinity];

/**
 * Returns a threshold on the input of a gate's last node, below which x · gate(x) is zero or negligible. Returns
 * undefined if that node has no such threshold. `LOWER_SATURATION_INPUT` gives, for each gated activation, the input
 * below which its output is almost zero.
 */
function findGateCutoff(lastGateNode: Node | undefined): number | undefined {
  if (isReluLike(lastGateNode)) return 0;
  return lastGateNode?.typeUnlessExcluded === 'Sigmoid' ? LOWER_SATURATION_INPUT.SiLU : undefined;
}

/**
 * Returns the bounds on x for a gate that is a Relu, a Clip(0, M) or a Sigmoid, optionally after an elementwise Conv.
 */
function findGateInputBounds({ gateNodes }: GatedActivation): SaturationBounds | undefined {
  const affineConv = asConv(gateNodes[0]);
  const cutoff = findGateCutoff(gateNodes.at(-1));
  const hasOtherConsumers = gateNodes.some(({ output }) => !output.soleConsumer);
  if (cutoff === undefined || gateNodes.length !== (affineConv ? 2 : 1) || hasOtherConsumers) return undefined;
  if (!affineConv) return () => [cutoff, Infinity];
  // Solve slope · x + offset = cutoff in each channel.
  const slopes = affineConv.weight.floats();
  const offsets = biasOrZeros(affineConv);
  const lowerBounds = slopes.map((slope, channel) => (slope > 0 ? (cutoff - offsets[channel]) / slope : -Infinity));
  return (channel) => [
    channel === undefined ? lowerBounds.reduce((a, b) => Math.min(a, b)) : lowerBounds[channel],
    Infinity,
  ];
}

/**
 * The most consecutive data-movement operators, such as Reshape and Transpose, to follow in search of a saturating
 * consumer. Real models have fewer.
 */
const MAX_DATA_MOVEMENT_DEPTH = 8;

/** Returns the input interval outside which one consumer's output no longer changes. */
function findConsumerBounds(consumer: Node, depth: number): [number, number] {
  const saturationMagnitude = SATURATION_MAGNITUDE_BY_OP.get(consumer.typeUnlessExcluded);
  if (saturationMagnitude) return [-saturationMagnitude, saturationMagnitude];
  if (consumer.typeUnlessExcluded === 'HardSwish' || consumer.typeUnlessExcluded === 'Gelu')
    return [LOWER_SATURATION_INPUT[consumer.typeUnlessExcluded], Infinity];
  if (REARRANGING_OPS.has(consumer.typeUnlessExcluded) && depth < MAX_DATA_MOVEMENT_DEPTH) {
    return findBoundsOverConsumers(consumer.output, depth + 1);
  }
  return clipBounds(consumer) ?? UNBOUNDED;
}

/** Returns the smallest interval that covers the bounds of all consumers. A graph output is unbounded. */
function findBoundsOverConsumers(value: Value, depth: number): [number, number] {
  const bounds = consumersExceptShapeOps(value).map((consumer) => findConsumerBounds(consumer, depth));
  if (value.isVisibleOutsideGraph || !bounds.length) return UNBOUNDED;
  return [Math.min(...bounds.map(([low]) => low)), Math.max(...bounds.map(([, high]) => high))];
}

/**
 * Returns the interval outside which all consumers of a tensor saturate. Quantization levels beyond it would be wasted.
 */
export function findSaturationBounds(value: Value): SaturationBounds {
  const consumers = consumersExceptShapeOps(value);
  const gated = consumers.map(matchGatedActivation).find((match) => match?.input === value);
  if (!gated) {
    const bounds = findBoundsOverConsumers(value, 0);
    return () => bounds;
  }
  // The two consumers are then the gate's first node and the Mul.
  const feedsOnlyActivation = consumers.length === 2 && !value.isVisibleOutsideGraph;
  const gateBounds = feedsOnlyActivation ? findGateInputBounds(gated) : undefined;
  return gateBounds ?? (() => UNBOUNDED);
}

/**
 * Returns whether a Mul's operand that would otherwise stay in float, such as a squeeze-and-excite gate,
 * is safe to quantize. The operand is safe if
 * it comes from a sigmoid, which is bounded, or from a weighted layer, with only data movement, Relu or PRelu in
 * between.
 */
export function isGateSafeToQuantize(value: Value): boolean {
  let node = value.producer;
  while (node && (REARRANGING_OPS.has(node.typeUnlessExcluded) || ['Relu', 'PRelu'].includes(node.typeUnlessExcluded)))
    node = node.input.producer;
  return (
    node !== undefined && (['Sigmoid', 'HardSigmoid'].includes(node.typeUnlessExcluded) || asLayer(node) !== undefined)
  );
}
