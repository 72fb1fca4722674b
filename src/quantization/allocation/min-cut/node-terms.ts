/**
 * Adds the costs that depend on a single node's precision to the minimum-cut problem that chooses between int8 and
 * float. A *plan* is one solution of that problem. An `error` is the squared error added to the model's outputs,
 * divided by their squared signal, and a `layerLabel` names the layer under which reports list that error.
 */
import type { Target } from '../../../backends/targets/targets.js';
import type { Node } from '../../../ir/graph/node.js';
import { matchSiluOrHardSwishInput } from '../../../passes/patterns/gated-activations.js';
import { type ErrorModel, findPrecedingLayerLabel } from '../estimates/error-model.js';
import {
  estimateDepthwiseConvTime,
  estimateFloatTime,
  estimateIntegerTime,
  type IntegerCostModel,
} from '../estimates/node-costs.js';
import { NEVER } from './min-cut.js';
import type { MinCutProblem } from './problem.js';

/** A minimum-cut problem under construction, and the models that predict its errors and times. */
export interface MinCutContext {
  problem: MinCutProblem;
  errorModel: ErrorModel;
  target: Target;
  costModel: IntegerCostModel;
}

/** Adds a node's kernel time in either precision, and the error that it causes in int8. */
export function addNodeTerms({ problem, errorModel, target, costModel }: MinCutContext, node: Node): void {
  // The boolean variable that is true if the node runs in int8. It is the constant `NEVER` if the node cannot.
  const isInteger = problem.variableFor(node);
  problem.addCostUnless(isInteger, {
    name: 'float kernel',
    nodes: [node],
    time: estimateFloatTime(node, target.costs),
  });
  if (isInteger === NEVER) return;
  problem.addCostIf(isInteger, { name: 'integer kernel', time: estimateIntegerTime(node, costModel) });

  // Equalization scales a tensor's channels to similar ranges, and the *channel imbalance* is the extra error without
  // it. In x · sigmoid(x), x can be equalized only if a depthwise Conv undoes the scales before the sigmoid. So an int8
  // SiLU or HardSwish costs either the time of that Conv, or the channel imbalance of its input and output.
  const activationInput = matchSiluOrHardSwishInput(node);
  if (activationInput) {
    const inputImbalance = errorModel.predictTensorError(activationInput).channelImbalance;
    const outputImbalance = errorModel.predictTensorError(node.output).channelImbalance;
    const convTime = estimateDepthwiseConvTime(activationInput, costModel);
    problem.addCostIf(isInteger, {
      name: 'channel imbalance',
      error: inputImbalance + outputImbalance,
      // The alternative: a plan may spend this time to remove the error above.
      rescaling: { tensorName: activationInput.name, granularity: 'channels', time: convTime },
      layerLabel: findPrecedingLayerLabel(activationInput),
    });
  }

  const weightError = errorModel.predictWeightError(node, target);
  if (!weightError) return;
  problem.addCostIf(isInteger, {
    name: 'weight rounding',
    error: weightError.inIntegerKernel,
    layerLabel: node.displayName,
  });
  // The error if the layer runs in float and only stores its weights as int8. The cut ignores this error.
  problem.weightOnlyErrors.set(node, weightError.weightOnly);
}
