/**
 * Finds the float nodes that need a fusion barrier: a no-op before them that ONNX Runtime's optimizer cannot see
 * through.
 *
 * The optimizer quantizes any supported operator that it finds between a DequantizeLinear (DQ) and a QuantizeLinear
 * (Q), even one that is meant to stay in float. A barrier breaks that pattern. `emit.ts` inserts the barriers.
 */
import type { Target } from '../../../backends/targets/targets.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { REARRANGING_OPS } from '../../../ir/operators.js';
import { findTrainedQuantizer } from '../../../ir/trained-quantizers.js';
import { matchGatedActivation, matchSiluOrHardSwishInput } from '../../../passes/patterns/gated-activations.js';

/** Returns whether ONNX Runtime propagates a Q backward and a DQ forward through a node. */
function propagatesQdq(node: Node): boolean {
  return REARRANGING_OPS.has(node.type) || node.type === 'MaxPool' || node.type === 'Slice';
}

/**
 * Returns the tensors that a Q may read directly, once ONNX Runtime has propagated Qs backward, and removed each
 * Identity and each Relu or Clip that a Q's own clamping makes redundant.
 */
function findTensorsReachingQuantize(sortedNodes: readonly Node[], pairedTensors: ReadonlySet<Value>): Set<Value> {
  const tensors = new Set(pairedTensors);
  for (const node of sortedNodes.toReversed()) {
    const isTransparent = propagatesQdq(node) || ['Relu', 'Clip', 'Identity'].includes(node.type);
    if (isTransparent && tensors.has(node.output)) tensors.add(node.input);
  }
  return tensors;
}

/**
 * Returns whether ONNX Runtime would quantize a float node that it found between a DQ and a Q, against the plan. The
 * target's `integerKernelOps` are the operators that this tool normally runs in int8, and its `implicitlyFusedOps` are
 * further operators that the runtime quantizes by itself. A node is `excluded` if the user asked to leave it in float,
 * and `staysFloat` if the quantizer chose float for it.
 */
function isImplicitlyFused(node: Node, target: Target): boolean {
  // Training has rounded both factors of such a product, so its int8 kernel is exact.
  if (node.typeUnlessExcluded === 'MatMul' && node.operands.every(findTrainedQuantizer)) return false;
  const mustStayFloat = node.excluded || staysFloat(node);
  return (
    target.implicitlyFusedOps.includes(node.type) || (mustStayFloat && target.integerKernelOps.includes(node.type))
  );
}

/** Returns whether a Relu or a Clip follows an int8 Gemm. ONNX Runtime would merge the two into one float kernel. */
function isActivationAfterIntegerGemm(node: Node, integerNodes: ReadonlySet<Node>): boolean {
  const producer = node.inputs[0]?.producer;
  return ['Relu', 'Clip'].includes(node.type) && producer?.typeUnlessExcluded === 'Gemm' && integerNodes.has(producer);
}

/**
 * Returns each float node that needs a barrier, with the input that the barrier goes on. `pairedTensors` are the
 * tensors that get a Q and a DQ.
 */
export function findNodesNeedingBarrier(
  sortedNodes: readonly Node[],
  integerNodes: ReadonlySet<Node>,
  pairedTensors: ReadonlySet<Value>,
  target: Target,
): Map<Node, Value> {
  if (!target.implicitlyFusedOps.length) return new Map();
  const tensorsReachingQuantize = findTensorsReachingQuantize(sortedNodes, pairedTensors);
  const dequantizedTensors = new Set<Value>();
  const barrierInputs = new Map<Node, Value>();
  for (const node of sortedNodes) {
    const readsDequantized = node.inputs[0] !== undefined && dequantizedTensors.has(node.input);
    if (integerNodes.has(node) || (readsDequantized && propagatesQdq(node))) {
      for (const result of node.results) dequantizedTensors.add(result);
    }
    if (!node.isStandardDomain || integerNodes.has(node)) continue;

    // ONNX Runtime gives each consumer of a DQ a separate copy of it. It would then no longer see that both factors of
    // x · Sigmoid(x) or x · HardSigmoid(x) come from one tensor, and would not fuse them. One shared barrier keeps the
    // fusion possible. A *gated activation* is any Mul of x with a short chain of nodes on x, its `gateNodes`.
    const gatedActivation = matchGatedActivation(node);
    const gatedInput = gatedActivation && matchSiluOrHardSwishInput(node);
    if (
      gatedActivation &&
      gatedInput &&
      dequantizedTensors.has(gatedInput) &&
      gatedInput.producer?.typeUnlessExcluded !== 'Gemm'
    ) {
      for (const member of [node, ...gatedActivation.gateNodes]) barrierInputs.set(member, gatedInput);
      continue;
    }

    const wouldBeQuantized =
      readsDequantized && isImplicitlyFused(node, target) && tensorsReachingQuantize.has(node.output);
    if (wouldBeQuantized || isActivationAfterIntegerGemm(node, integerNodes)) barrierInputs.set(node, node.input);
  }
  return barrierInputs;
}
