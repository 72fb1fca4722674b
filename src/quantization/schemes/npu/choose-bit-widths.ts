/**
 * States the choice between 8-bit and 16-bit activations on an NPU (Qualcomm's HTP, through ONNX Runtime's QNN
 * provider) as a minimum-cut problem.
 *
 * Each node has a Boolean variable, which is true for 8 bits and false for 16. The costs are the nodes' times, the
 * conversions where neighbours differ in width, and the rounding error of each 8-bit tensor. There is no measured cost
 * model for an NPU, so the unit of time is one byte read from or written to memory.
 */

import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import { sum } from '../../../common/math.js';
import { observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { consumersExceptShapeOps, REARRANGING_OPS } from '../../../ir/operators.js';
import { ErrorModel, findPrecedingLayerLabel } from '../../allocation/estimates/error-model.js';
import { NEVER } from '../../allocation/min-cut/min-cut.js';
import { MinCutProblem } from '../../allocation/min-cut/problem.js';
import type { SensitivityMap } from '../../allocation/sensitivity/tensor-sensitivity.js';
import { NPU_DEFAULTS } from './defaults.js';
import {
  findNodesToQuantize,
  isReluFusedOnNpu,
  listActivations,
  listFloatInputs,
  listFloatOutputs,
} from './supported-nodes.js';

/** The bytes moved per element by a conversion between widths: one on the 8-bit side, and two on the 16-bit side. */
const CONVERSION_BYTES_PER_ELEMENT = 3;

/** Returns the multiply-accumulates per output element, or 0 for a node that is neither a layer nor a MatMul. */
function countMacsPerOutput(node: Node): number {
  const layer = asLayer(node);
  if (layer) return layer.inputChannelsPerGroup * layer.kernelPositions;
  return node.typeUnlessExcluded === 'MatMul' ? (node.input.observedDims?.at(-1) ?? 0) : 0;
}

/**
 * Estimates a node's time with 8-bit activations, in bytes moved, apart from reading a layer's weights. 16 bits take
 * twice as long.
 */
function estimateEightBitTime(node: Node): number {
  // A Reshape or a Squeeze only reinterprets its input, so it has a nominal cost.
  if (REARRANGING_OPS.has(node.typeUnlessExcluded) && node.typeUnlessExcluded !== 'Transpose') return 1;
  const tensors = [...(asLayer(node) ? [node.input] : listFloatInputs(node)), ...listFloatOutputs(node)];
  const bytesMoved = sum(tensors.map((value) => value.constant?.size ?? observedElementCount(value)));
  return bytesMoved + (countMacsPerOutput(node) * observedElementCount(node.output)) / NPU_DEFAULTS.macsPerByteMoved;
}

/**
 * Whether an elementwise node reads a non-scalar constant, such as a detector's anchors. The constant is quantized at
 * the node's width, and sensitivity analysis does not cover that error, so the node must use 16 bits.
 */
function readsNonScalarConstant(node: Node): boolean {
  const isNonScalarConstant = ({ constant }: Value): boolean => (constant?.size ?? 0) > 1;
  return (
    ['Add', 'Sub', 'Mul', 'Div', 'Concat', 'Where'].includes(node.typeUnlessExcluded) &&
    listFloatInputs(node).some(isNonScalarConstant)
  );
}

/** Adds a node's variable, and its time at each width. */
function addNodeCosts(problem: MinCutProblem, node: Node): void {
  // A fused ReLU runs inside its producer's kernel, so it shares that node's variable and costs nothing.
  const producerVariable = isReluFusedOnNpu(node)
    ? problem.nodeVariables.get(required(node.input.producer, 'producer'))
    : undefined;
  const isEightBit = producerVariable ?? problem.newVariable();
  problem.nodeVariables.set(node, isEightBit);
  if (producerVariable !== undefined) return;

  // The weights are int8 at either width.
  const weightBytes = asLayer(node)?.weight.size ?? 0;
  const eightBitTime = estimateEightBitTime(node);
  problem.addCostIf(isEightBit, { name: 'integer kernel', time: weightBytes + eightBitTime });
  problem.addCostUnless(isEightBit, { name: 'integer kernel', time: weightBytes + 2 * eightBitTime });
  // `NEVER` is always false, so the implication forbids 8 bits.
  if (readsNonScalarConstant(node)) problem.addImplication(isEightBit, NEVER);
}

/**
 * Adds the error of rounding an activation to 8 bits, and the time of converting it between widths. `addBoundaryCost(a,
 * b, cost)` charges the cost when a is true (8 bits) and b is false (16 bits).
 */
function addActivationCosts(problem: MinCutProblem, value: Value, errorModel: ErrorModel, target: Target): void {
  const { producer } = value;
  const consumerVariables = consumersExceptShapeOps(value).flatMap(
    (consumer) => problem.nodeVariables.get(consumer) ?? [],
  );
  const producerVariable = producer && problem.nodeVariables.get(producer);

  // The graph is already equalized, so the error from any remaining imbalance between channels counts in full.
  const { rounding, channelImbalance } = errorModel.predictTensorError(value);
  const error = rounding + channelImbalance;
  // `layerLabel` names the layer to which reports attribute the error.
  const roundingCost = { name: 'activation rounding', error, layerLabel: findPrecedingLayerLabel(value) } as const;
  const isFromDataMovement =
    producerVariable !== undefined &&
    target.dataMovementOps.includes(producer?.typeUnlessExcluded ?? '') &&
    !producer?.input.constant;
  if (isFromDataMovement) {
    // An 8-bit data-movement operator, such as a Reshape, passes on values that are already rounded. Only a 16-bit
    // data-movement operator before an 8-bit consumer adds error.
    problem.addBoundaryCost(problem.anyOf(consumerVariables), producerVariable, roundingCost);
  } else {
    const neighbourVariables =
      producerVariable === undefined ? consumerVariables : [producerVariable, ...consumerVariables];
    problem.addCostIf(problem.anyOf(neighbourVariables), roundingCost);
  }

  if (producerVariable === undefined) return;
  // A conversion between widths requantizes the tensor, so it is listed as 'quantize'.
  const conversionCost = {
    name: 'quantize',
    time: CONVERSION_BYTES_PER_ELEMENT * observedElementCount(value),
  } as const;
  // The first cost is for an 8-bit producer with some 16-bit consumer, and the second for the reverse.
  problem.addBoundaryCost(producerVariable, problem.allOf(consumerVariables), conversionCost);
  problem.addBoundaryCost(problem.anyOf(consumerVariables), producerVariable, conversionCost);
}

/** Builds the minimum-cut problem for a graph to which cross-layer equalization has been applied. */
export function buildBitWidthProblem(graph: Graph, sensitivities: SensitivityMap, target: Target): MinCutProblem {
  const problem = new MinCutProblem();
  const nodes = findNodesToQuantize(graph);
  for (const node of nodes) addNodeCosts(problem, node);
  const errorModel = new ErrorModel(graph, sensitivities);
  for (const value of listActivations(nodes)) {
    // The tensor between a node and its fused ReLU is never stored.
    if (!isReluFusedOnNpu(value.soleConsumer)) addActivationCosts(problem, value, errorModel, target);
  }
  return problem;
}
