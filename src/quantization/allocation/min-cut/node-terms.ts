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

/** A problem that is being posed, and the estimates that its costs come from. */
export interface CutContext {
  problem: MinCutProblem;
  errors: ErrorModel;
  target: Target;
  costModel: IntegerCostModel;
}

/**
 * What a node costs by itself:
 * 1. In float, the time of its float kernel.
 * 2. In integers, the time of its integer kernel.
 * 3. For a SiLU or a HardSwish in integers, the error of going without gains, or the time of a helper that allows them.
 * 4. For a layer in integers, the error of its rounded weights.
 */
export function addNodeTerms({ problem, errors, target, costModel }: CutContext, node: Node): void {
  const inIntegers = problem.variableFor(node);
  // 1. In float
  problem.addCostUnless(inIntegers, { name: 'float kernel', time: estimateFloatTime(node, target.costs) });
  if (inIntegers === NEVER) return;

  // 2. In integers
  problem.addCostIf(inIntegers, { name: 'integer kernel', time: estimateIntegerTime(node, costModel) });

  // 3. A gate
  const x = matchSiluOrHardSwishInput(node);
  if (x) {
    problem.addCostIf(inIntegers, {
      name: 'channel imbalance',
      error: errors.predictTensorError(x).channelImbalance + errors.predictTensorError(node.output).channelImbalance,
      rescaling: { tensor: x.name, granularity: 'channels', time: estimateDepthwiseConvTime(x, costModel) },
      layer: findPrecedingLayerLabel(x),
    });
  }

  // 4. A layer
  const weights = errors.predictWeightError(node, target);
  if (!weights) return;
  problem.addCostIf(inIntegers, { name: 'weight rounding', error: weights.inIntegers, layer: node.label });
  problem.weightOnlyErrors.set(node, weights.stored);
}
