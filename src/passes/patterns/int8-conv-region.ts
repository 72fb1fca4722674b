/**
 * Predicts, before any Q/DQ pair is placed, which nodes of a convolutional network will run in int8. Rewrites that help
 * only int8 kernels use this to leave the float preprocessing and postprocessing alone.
 */

import type { Target } from '../../backends/targets/targets.js';
import { asAffine } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asConv } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { staysFloat } from '../../ir/graph/precision.js';
import {
  findNodesBeforeLastLayer,
  fitsIntegerKernel,
  inputsExceptParameters,
  isLinearResize,
} from '../../ir/operators.js';
import { CHANNEL_AXIS } from '../axes.js';
import { isGateSafeToQuantize } from './gated-activations.js';

/** Operators that have no int8 kernel, but that the `lower-gate-activations` rewrite turns into operators that do. */
const OPS_REWRITTEN_FOR_INT8 = ['HardSwish', 'HardSigmoid'];

/**
 * Returns the nodes whose inputs and outputs will be quantized: Convs and ConvTransposes with constant weights, and the
 * nodes that int8-capable operators connect to one of those or to an earlier node that is assigned to float
 * (`staysFloat`). Only nodes with a weighted layer, such as a Conv or a Gemm, somewhere after them are included.
 */
export function findInt8ConvRegion(graph: Graph, target: Target): Set<Node> {
  const sorted = graph.nodes();
  const beforeLastLayer = findNodesBeforeLastLayer(sorted);
  const int8Ops = new Set([
    ...target.integerKernelOps,
    ...target.dataMovementOps,
    ...target.fusedActivations,
    ...OPS_REWRITTEN_FOR_INT8,
  ]);

  const reached = new Set<Node>();
  const isReached = ({ producer }: Value): boolean => producer !== undefined && reached.has(producer);
  for (const node of sorted) {
    // `fitsIntegerKernel` checks the node's attributes and inputs. A Mul may also have a float operand (a gate, as in
    // squeeze-and-excite) that comes from a sigmoid or a weighted layer.
    const runsInInt8 =
      int8Ops.has(node.typeUnlessExcluded) &&
      fitsIntegerKernel(node) &&
      inputsExceptParameters(node).some(isReached) &&
      inputsExceptParameters(node).every(
        (input) => isReached(input) || (node.typeUnlessExcluded === 'Mul' && isGateSafeToQuantize(input)),
      );
    const isConv = asConv(node) || (node.typeUnlessExcluded === 'ConvTranspose' && node.inputs[1]?.constant);
    // A per-channel scale and shift is later folded into a Conv or becomes a Conv. A linear Resize runs in float,
    // but the region continues after it.
    const continuesRegion = node.operands.some(isReached) && (asAffine(node, CHANNEL_AXIS) || isLinearResize(node));
    if (isConv || node.trainedQuantizer || staysFloat(node) || runsInInt8 || continuesRegion) reached.add(node);
  }
  // The region continues after a node assigned to float or a linear Resize, but those themselves run in float.
  return new Set(
    [...reached].filter((node) => beforeLastLayer.has(node) && !staysFloat(node) && !isLinearResize(node)),
  );
}
