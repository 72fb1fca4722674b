/**
 * Adds the costs of each activation to the minimum-cut problem that chooses between int8 and float: its rounding error,
 * and the QuantizeLinear (Q) or DequantizeLinear (DQ) that it needs where its producer and its consumers differ in
 * precision.
 *
 * Equalization scales a tensor's channels to similar ranges. That is free if a neighbouring layer's weights can absorb
 * the scales. Otherwise the solver either spends time on a Mul (a `Rescaling`), or accepts the *channel imbalance*: the
 * extra error of one scale for channels of unlike ranges.
 *
 * `problem.variableFor(node)` is a boolean variable that is true if the node runs in int8, and `NEVER` is the constant
 * false. `addBoundaryCost(a, b, cost)` charges the cost if a is true and b is false.
 */

import { type CostModel, estimateKernelTime, type Kernel } from '../../../backends/targets/costs.js';
import type { Target } from '../../../backends/targets/targets.js';
import { sum } from '../../../common/math.js';
import { asAffine } from '../../../ir/graph/affine.js';
import { observedElementCount } from '../../../ir/graph/dims.js';
import { asLayer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import {
  consumersExceptShapeOps,
  findFollowingActivation,
  inputsExceptParameters,
  isGemmOverTokens,
  isReluLike,
  POOLING_OPS,
} from '../../../ir/operators.js';
import { isOnlyReadByConcat, preservesQuantParams } from '../../qdq/integer-region.js';
import { findPrecedingLayerLabel } from '../estimates/error-model.js';
import { NEVER, type Variable } from './min-cut.js';
import type { MinCutContext } from './node-terms.js';
import type { Cost, Rescaling } from './problem.js';

const CHANNEL_AXIS = 1;

/**
 * Returns whether a tensor lies between two per-channel affine operators, and has no other consumer. A later rewrite
 * merges the two operators into one.
 */
export function isBetweenAffineOps(value: Value | undefined): boolean {
  return (
    asAffine(value?.producer, CHANNEL_AXIS) !== undefined && asAffine(value?.soleConsumer, CHANNEL_AXIS) !== undefined
  );
}

/**
 * Returns whether an int8 node is modelled as passing its quantized input on without rounding it again. As an
 * approximation, a Concat qualifies if at least one of its inputs is not rounded again.
 */
function isModelledAsExact(node: Node, target: Target): boolean {
  // An input that only the Concat reads is quantized with the Concat's scale from the start.
  if (node.typeUnlessExcluded === 'Concat') return node.operands.some(isOnlyReadByConcat);
  const isFusedRelu = node.typeUnlessExcluded === 'Relu' && node.input.soleConsumer !== undefined;
  return preservesQuantParams(node, target, isFusedRelu);
}

/**
 * Returns the earlier layer or per-channel affine operator into which a tensor's equalization scales can be folded.
 * Only the first input of an Add or a Concat is followed.
 */
function findScaleAbsorber({ producer }: Value, target: Target): Node | undefined {
  const commutesWithScales = (node: Node): boolean =>
    isReluLike(node) ||
    preservesQuantParams(node, target, false) ||
    POOLING_OPS.has(node.type) ||
    ['LeakyRelu', 'Add', 'Concat'].includes(node.typeUnlessExcluded);
  let node = producer;
  while (node && commutesWithScales(node) && !asAffine(node, CHANNEL_AXIS)) {
    if (!node.input.soleConsumer && node.type === 'Reshape') return undefined;
    node = node.input.producer;
  }
  return asLayer(node) || asAffine(node, CHANNEL_AXIS) ? node : undefined;
}

/** Whether a layer that is not static may get a scheme such as dynamic quantization, whose weights absorb no scales. */
const mayHaveFixedWeights = (node: Node, target: Target): boolean =>
  target.hasDynamicQuantization && isGemmOverTokens(node);

/**
 * Returns the option of quantizing a Gemm input with one scale per token (row), and the time that this takes: two
 * reductions and a Div to normalize the tokens, and a Mul and an Add after each Gemm to undo that.
 */
function describePerTokenScaling(tensor: Value, costs: CostModel): Rescaling {
  const timeOn = (kernel: Kernel, value: Value): number =>
    estimateKernelTime(costs, kernel, observedElementCount(value));
  const timeBeforeGemms = 2 * timeOn('floatGlobalPool', tensor) + timeOn('floatArithmetic', tensor);
  const timesAfterGemms = consumersExceptShapeOps(tensor)
    .filter(isGemmOverTokens)
    .map(({ output }) => 2 * timeOn('floatArithmetic', output));
  return { tensorName: tensor.name, granularity: 'rows', time: timeBeforeGemms + sum(timesAfterGemms) };
}

/** The variables that tell whether a tensor is quantized. */
interface TensorVariables {
  /** True if the producer outputs int8. */
  producerIsInteger: Variable;
  /** True if at least one consumer reads int8. */
  anyConsumerIsInteger: Variable;
}

/**
 * Adds a tensor's rounding error, which counts once however many nodes read it. `layerLabel` names the layer under
 * which reports list it.
 */
function addRoundingError(
  { problem, errorModel, target }: MinCutContext,
  tensor: Value,
  { producerIsInteger, anyConsumerIsInteger }: TensorVariables,
  layerLabel?: string,
): void {
  const { producer } = tensor;
  const { rounding, perTokenErrorRatio } = errorModel.predictTensorError(tensor);
  const roundingCost: Cost = { name: 'activation rounding', error: rounding, layerLabel };

  if (perTokenErrorRatio !== undefined && producerIsInteger === NEVER) {
    // A float matrix of tokens is rounded if any consumer reads int8. Per-token scales leave only the fraction
    // `perTokenErrorRatio` of that error. The rest, the *token imbalance*, comes from tokens of unlike ranges.
    const rescaling = describePerTokenScaling(tensor, target.costs);
    const removableError = (1 - perTokenErrorRatio) * rounding;
    problem.addCostIf(anyConsumerIsInteger, { ...roundingCost, error: perTokenErrorRatio * rounding });
    problem.addCostIf(anyConsumerIsInteger, {
      name: 'token imbalance',
      error: removableError,
      rescaling,
      layerLabel,
    });
  } else if (!producer || isModelledAsExact(producer, target)) {
    // A graph input, or the output of a node that only passes values on, is rounded only where float turns into int8.
    problem.addBoundaryCost(anyConsumerIsInteger, producerIsInteger, roundingCost);
  } else {
    // A computed tensor is rounded if either side is int8, unless it exists only inside a fused kernel.
    const isInsideFusedKernel =
      producerIsInteger !== NEVER && (findFollowingActivation(producer, ['Relu']) || isBetweenAffineOps(tensor));
    if (!isInsideFusedKernel) problem.addCostIf(problem.anyOf([producerIsInteger, anyConsumerIsInteger]), roundingCost);
  }
}

/** Adds the costs of one activation, which depend on the precisions of its producer and its consumers. */
export function addTensorTerms(context: MinCutContext, tensor: Value): void {
  const { problem, errorModel, target } = context;
  const { producer } = tensor;
  const consumers = consumersExceptShapeOps(tensor);
  // A consumer that reads the tensor as a parameter (a shape, an index or a weight) never needs it in int8.
  const consumerVariables = consumers.map((consumer) =>
    inputsExceptParameters(consumer).includes(tensor) ? problem.variableFor(consumer) : NEVER,
  );
  const anyConsumerIsInteger = problem.anyOf(consumerVariables);
  // An int8 Gemm can output floats, so it counts as a float producer.
  const producerIsInteger = producer?.type === 'Gemm' ? NEVER : problem.variableFor(producer);
  if (anyConsumerIsInteger === NEVER && producerIsInteger === NEVER) return;
  // A graph output is read in float, and so is a computed tensor that a subgraph reads.
  const isReadOutsideGraph = tensor.isVisibleOutsideGraph && producer;
  const allConsumersAreInteger = isReadOutsideGraph ? NEVER : problem.allOf(consumerVariables);

  const timeOf = (kernel: Kernel): number => estimateKernelTime(target.costs, kernel, observedElementCount(tensor));
  const layerLabel = findPrecedingLayerLabel(tensor) ?? consumers.find(asLayer)?.displayName;
  const describeChannelImbalance = (savedTime: number): Cost => ({
    name: 'channel imbalance',
    error: errorModel.predictTensorError(tensor).channelImbalance,
    rescaling: {
      tensorName: tensor.name,
      granularity: 'channels',
      time: Math.max(0, timeOf('floatArithmetic') - savedTime),
    },
    layerLabel,
  });
  const channelImbalance = describeChannelImbalance(0);

  addRoundingError(context, tensor, { producerIsInteger, anyConsumerIsInteger }, layerLabel);

  // From float to int8: a Q, and the channel imbalance unless the producer can apply the equalization scales.
  problem.addBoundaryCost(anyConsumerIsInteger, producerIsInteger, { name: 'quantize', time: timeOf('quantize') });
  const absorber = findScaleAbsorber(tensor, target);
  if (!absorber) {
    problem.addBoundaryCost(anyConsumerIsInteger, producerIsInteger, channelImbalance);
  } else if (mayHaveFixedWeights(absorber, target)) {
    problem.addBoundaryCost(anyConsumerIsInteger, problem.variableFor(absorber), channelImbalance);
  }

  // From int8 to float: a DQ, and the channel imbalance unless every consumer is a layer that can undo the scales.
  // Several consumers share the DQ through a fusion barrier, which copies the tensor. A Mul that undoes the scales takes
  // the barrier's place.
  const barrierTime = consumers.length > 1 ? timeOf('floatCopy') : 0;
  const dequantizeTime = timeOf('dequantize') + barrierTime;
  problem.addBoundaryCost(producerIsInteger, allConsumersAreInteger, { name: 'dequantize', time: dequantizeTime });
  const canUndoScales = (consumer: Node): boolean =>
    asLayer(consumer) !== undefined && !mayHaveFixedWeights(consumer, target);
  if (tensor.isVisibleOutsideGraph || !consumers.every(canUndoScales)) {
    problem.addBoundaryCost(producerIsInteger, allConsumersAreInteger, describeChannelImbalance(barrierTime));
  }
}
