/**
 * Finds the integer region of a graph: the int8 weighted layers, and the operators between them that run in int8 too.
 *
 * A *data-movement operator*, such as Reshape or MaxPool, only moves or selects values. A *layout copy* is a Slice or a
 * Concat that a rewrite added to rearrange one tensor. Both keep the scale and zero point of their input.
 *
 * Q and DQ are QuantizeLinear and DequantizeLinear. `staysFloat` is true for the nodes that mixed-precision allocation
 * chose to leave in float. `inputsExceptParameters` lists the inputs that carry activations, as opposed to shapes,
 * indices or weights.
 */
import type { Target } from '../../backends/targets/targets.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { staysFloat } from '../../ir/graph/precision.js';
import {
  consumersExceptShapeOps,
  findFollowingActivation,
  fitsIntegerKernel,
  inputsExceptParameters,
  isLinearResize,
  isMinWithZero,
  REARRANGING_OPS,
} from '../../ir/operators.js';
import { isGateSafeToQuantize } from '../../passes/patterns/gated-activations.js';

/** Operators that output a contiguous part of their input. */
const SLICING_OPS: ReadonlySet<string> = new Set(['Split', 'Slice']);

/** Returns whether a node is a weighted layer, with constant float32 weights, that the target can run in int8. */
export function isQuantizableLayer(node: Node, target: Target): boolean {
  const weight = node.inputs[1]?.constant;
  if (weight?.type !== 'float32' || node.input.constant) return false;
  if (node.typeUnlessExcluded === 'ConvTranspose') return target.hasIntegerConvTranspose;
  // Earlier rewrites turn a MatMul into a Gemm, unless its weight is a batch of matrices.
  return asLayer(node) !== undefined || (node.typeUnlessExcluded === 'MatMul' && weight.dims.length > 2);
}

/**
 * Returns whether a node is written directly on quantized values, with no DQ before it and no Q after it.
 *
 * @param isFused Whether the node is an activation that runs inside the preceding kernel, and so needs no node of its
 *   own.
 */
export function runsOnQuantizedValues(node: Node, target: Target, isFused: boolean): boolean {
  if (node.isLayoutCopy) return true;
  // Min(x, 0) clips at the zero point, as a Relu does.
  const op = isMinWithZero(node) ? 'Relu' : node.typeUnlessExcluded;
  return target.opsOnQuantizedValues.includes(op) && !isFused;
}

/**
 * Returns whether a node's int8 output has the scale and zero point of its input, and so is not rounded again.
 *
 * @param isFused Whether the node is an activation that runs inside the preceding kernel.
 */
export function preservesQuantParams(node: Node, target: Target, isFused: boolean): boolean {
  return target.dataMovementOps.includes(node.typeUnlessExcluded) || runsOnQuantizedValues(node, target, isFused);
}

/**
 * Returns whether a Concat is a tensor's only consumer. Such a tensor takes the Concat's parameters, and is rounded
 * only once.
 */
export function isOnlyReadByConcat(value: Value): boolean {
  return value.soleConsumer?.typeUnlessExcluded === 'Concat';
}

/** Returns whether a DepthToSpace reads an int8 Conv, directly or through other DepthToSpace nodes. */
function followsIntegerConv(depthToSpace: Node, layers: ReadonlySet<Node>): boolean {
  let node = depthToSpace.input.producer;
  while (node?.typeUnlessExcluded === depthToSpace.typeUnlessExcluded) node = node.input.producer;
  return node?.typeUnlessExcluded === 'Conv' && layers.has(node);
}

/** Returns the tensor that a Split or a Slice cut to produce this value, or undefined for any other producer. */
function findSliceSource({ producer }: Value): Value | undefined {
  return producer && SLICING_OPS.has(producer.typeUnlessExcluded) ? producer.input : undefined;
}

/** Returns whether a tensor is read only inside the graph, and only by consumers that pass a test. */
function isOnlyReadBy(value: Value, accepts: (consumer: Node) => boolean): boolean {
  return !value.isVisibleOutsideGraph && consumersExceptShapeOps(value).every(accepts);
}

/**
 * Returns the Split, Slice, Concat and Gather nodes whose outputs reach only layers, directly or through more such
 * nodes.
 */
function findNodesRoutingIntoLayers(sortedNodes: readonly Node[], layers: ReadonlySet<Node>): Set<Node> {
  const routingNodes = new Set<Node>();
  const reachesOnlyLayers = (value: Value): boolean =>
    isOnlyReadBy(value, (consumer) => layers.has(consumer) || routingNodes.has(consumer));
  for (const node of sortedNodes.toReversed()) {
    const isRoutingOp =
      SLICING_OPS.has(node.typeUnlessExcluded) ||
      node.typeUnlessExcluded === 'Concat' ||
      node.typeUnlessExcluded === 'Gather';
    if (isRoutingOp && node.results.every(reachesOnlyLayers)) routingNodes.add(node);
  }
  return routingNodes;
}

/** Walks the graph forward, and returns the layers and the nodes that quantized values can reach from them. */
function findReachableNodes(sortedNodes: readonly Node[], layers: ReadonlySet<Node>, target: Target): Set<Node> {
  const layerInputs = new Set([...layers].map((layer) => layer.input));
  const slicedIntoLayers = new Set([...layerInputs].flatMap((input) => findSliceSource(input) ?? []));
  const routingNodes = findNodesRoutingIntoLayers(sortedNodes, layers);
  const reachableTensors = new Set<Value>();
  const reachableNodes = new Set<Node>();

  // In a ShuffleNet block, one slice of a tensor goes through layers, and another bypasses them into a Concat. The
  // bypass has about the same range as the layers' input, so it can be quantized. Any other float input might swamp the
  // range of the Concat.
  const isBypassSlice = (input: Value, node: Node): boolean => {
    const source = findSliceSource(input);
    return (
      node.typeUnlessExcluded === 'Concat' &&
      routingNodes.has(node) &&
      source !== undefined &&
      slicedIntoLayers.has(source)
    );
  };
  const canQuantizeInput = (input: Value, node: Node): boolean =>
    reachableTensors.has(input) ||
    layerInputs.has(input) ||
    isBypassSlice(input, node) ||
    // A Mul's float factor may be quantized if its range is predictable, like the Sigmoid of a squeeze-and-excite
    // block.
    (node.typeUnlessExcluded === 'Mul' && isGateSafeToQuantize(input));
  const canJoinRegion = (node: Node): boolean => {
    const isSupported =
      target.integerKernelOps.includes(node.typeUnlessExcluded) ||
      target.dataMovementOps.includes(node.typeUnlessExcluded);
    // A node fits the kernel if it has no attribute or input that the kernel rejects or computes wrongly.
    if (!isSupported || !fitsIntegerKernel(node)) return false;
    const inputs = inputsExceptParameters(node);
    // If only layers read a Concat, all its inputs end up quantized in any case.
    const isConcatIntoLayers =
      node.typeUnlessExcluded === 'Concat' && isOnlyReadBy(node.output, (consumer) => layers.has(consumer));
    const canQuantizeInputs = isConcatIntoLayers || inputs.every((input) => canQuantizeInput(input, node));
    return canQuantizeInputs && inputs.some((input) => reachableTensors.has(input));
  };

  for (const node of sortedNodes) {
    // The region may resume after a node that mixed-precision allocation left in float, whose output is calibrated like
    // any other. It may also resume after a linear Resize, which has no integer kernel but stays within its input's
    // range.
    if (staysFloat(node) || (isLinearResize(node) && reachableTensors.has(node.input))) {
      for (const result of node.results) reachableTensors.add(result);
      continue;
    }
    const startsRegion = layers.has(node) || node.trainedQuantizer;
    if (!startsRegion && !reachableNodes.has(node) && !canJoinRegion(node)) continue;

    reachableNodes.add(node);
    for (const result of node.results) reachableTensors.add(result);
    const activation = findFollowingActivation(node, target.fusedActivations);
    if (activation && !staysFloat(activation)) reachableNodes.add(activation);
  }
  return reachableNodes;
}

/**
 * Whether a node only rearranges a tensor that is computed in float, or by a Gemm, whose int8 kernel can output floats.
 * Running it in int8 would round that tensor, which is of no use unless an integer node reads the result.
 */
function rearrangesFloats(node: Node): boolean {
  const source = REARRANGING_OPS.has(node.typeUnlessExcluded) ? node.input.producer : undefined;
  return source !== undefined && (staysFloat(source) || source.type === 'Gemm' || rearrangesFloats(source));
}

/**
 * Returns the nodes that run in int8: the `layers`, any trained quantizers, and the operators between them.
 *
 * As a rule, an operator is included only if quantized values reach it from one layer and continue from it to another.
 * That leaves out the nodes after the last layer, shape arithmetic, and isolated operators that would not repay their Q
 * and DQ.
 */
export function findIntegerRegion(sortedNodes: readonly Node[], layers: ReadonlySet<Node>, target: Target): Set<Node> {
  const reachableNodes = findReachableNodes(sortedNodes, layers, target);

  // Walking the graph backward, keep the nodes that have a consumer that accepts a quantized input.
  const integerNodes = new Set([...layers, ...sortedNodes.filter(({ trainedQuantizer }) => trainedQuantizer)]);
  for (const node of sortedNodes.toReversed()) {
    if (layers.size && target.alwaysQuantizedOps.includes(node.typeUnlessExcluded) && fitsIntegerKernel(node))
      integerNodes.add(node);
    if (staysFloat(node)) continue;
    const isReachable = reachableNodes.has(node);
    const mayEndRegion = isReachable && !rearrangesFloats(node);
    // One entry for each use of an output. A consumer that allocation left in float counts too: it gets a DQ.
    const usesAcceptQuantized = node.results.flatMap((result) =>
      consumersExceptShapeOps(result).map(
        (consumer) =>
          (integerNodes.has(consumer) || (mayEndRegion && staysFloat(consumer))) &&
          inputsExceptParameters(consumer).includes(result),
      ),
    );
    const allUsesAccept = usesAcceptQuantized.every(Boolean);
    // A float consumer of a Concat must not get unrelated inputs, such as boxes and scores, rounded with one scale.
    const isOutputWanted = usesAcceptQuantized.some(Boolean) && (node.typeUnlessExcluded !== 'Concat' || allUsesAccept);

    const onlyRearranges =
      REARRANGING_OPS.has(node.typeUnlessExcluded) &&
      target.dataMovementOps.includes(node.typeUnlessExcluded) &&
      fitsIntegerKernel(node);
    // If only integer nodes read a rearranged float tensor, it is cheaper to quantize first and rearrange the bytes.
    const canQuantizeFirst =
      (onlyRearranges || node.isLayoutCopy) &&
      !node.output.isVisibleOutsideGraph &&
      !node.input.constant &&
      allUsesAccept;
    // A Conv's output is quantized in any case, so a DepthToSpace right after it loses nothing in int8 and is much
    // faster.
    const isPixelShuffleAfterConv =
      onlyRearranges && node.typeUnlessExcluded === 'DepthToSpace' && followsIntegerConv(node, layers);

    if (isPixelShuffleAfterConv || ((isReachable || canQuantizeFirst) && isOutputWanted)) integerNodes.add(node);
  }
  return integerNodes;
}
