import type { Target } from '../../../backends/targets/targets.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import { VALUE_PRESERVING_OPS } from '../../../ir/operators.js';
import { matchGatedActivation, matchSiluOrHardSwishInput } from '../../../passes/patterns/gated-activations.js';

/** The runtime pushes a Q back and a DQ forward through these, to reach more nodes. */
function carries(node: Node): boolean {
  return VALUE_PRESERVING_OPS.has(node.type) || node.type === 'MaxPool' || node.type === 'Slice';
}

/** The float nodes that the runtime would treat against the plan if they read a DQ, each with the tensor that it reads. */
export function findNodesNeedingBarrier(
  sorted: readonly Node[],
  integer: ReadonlySet<Node>,
  paired: ReadonlySet<Value>,
  target: Target,
): Map<Node, Value> {
  if (!target.implicitlyFusedOps.length) return new Map();
  const quantized = new Set(paired);
  for (const node of sorted.toReversed()) {
    const passes = carries(node) || ['Relu', 'Clip', 'Identity'].includes(node.type);
    if (passes && quantized.has(node.output)) quantized.add(node.input);
  }
  const dequantized = new Set<Value>();
  const found = new Map<Node, Value>();
  for (const node of sorted) {
    const readsDequantized = node.inputs[0] !== undefined && dequantized.has(node.input);
    if (integer.has(node) || (readsDequantized && carries(node)))
      for (const value of node.results) dequantized.add(value);
    if (!node.isStandardDomain || integer.has(node)) continue;
    const fusible =
      target.implicitlyFusedOps.includes(node.type) ||
      ((node.excluded || staysFloat(node)) && target.integerKernelOps.includes(node.type));
    // The other way about: it merges a Gemm and a Relu with no Q after them into one float kernel.
    const producer = node.inputs[0]?.producer;
    const spoilsGemm = ['Relu', 'Clip'].includes(node.type) && producer?.op === 'Gemm' && integer.has(producer);
    const gate = matchGatedActivation(node) && matchSiluOrHardSwishInput(node);
    // It gives each reader a DQ of its own, and then no longer sees that a gate and its Mul read one tensor.
    if (gate && dequantized.has(gate) && gate.producer?.op !== 'Gemm')
      for (const step of [node, ...(matchGatedActivation(node)?.steps ?? [])]) found.set(step, gate);
    else if (spoilsGemm || (readsDequantized && fusible && quantized.has(node.output))) found.set(node, node.input);
  }
  return found;
}
