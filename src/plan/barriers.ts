import type { Node, Value } from '../graph/node.js';
import { beforeLastLayer, REARRANGERS } from '../targets/operators.js';
import type { Target } from '../targets/targets.js';

/** The float nodes that the runtime would fuse with their neighbours against the plan. */
export function needingBarrier(sorted: readonly Node[], integer: ReadonlySet<Node>, target: Target): Node[] {
  if (!target.fusesUnasked.length) return [];
  const body = beforeLastLayer(sorted);
  // The runtime pushes a DQ forward through these, to reach more nodes.
  const carries = (node: Node): boolean =>
    REARRANGERS.has(node.type) || node.type === 'MaxPool' || node.type === 'Slice';
  const dequantized = new Set<Value>();
  return sorted.filter((node) => {
    const readsDequantized = node.inputs[0] !== undefined && dequantized.has(node.input);
    if (integer.has(node) || (readsDequantized && carries(node)))
      for (const value of node.results) dequantized.add(value);
    const tempting = target.fusesUnasked.includes(node.type) || (node.excluded && target.kernels.includes(node.type));
    // The other way about: it merges a Gemm and a Relu with no Q after them into one float kernel.
    const producer = node.inputs[0]?.producer;
    const spoilsGemm = ['Relu', 'Clip'].includes(node.type) && producer?.op === 'Gemm' && integer.has(producer);
    return node.standard && !integer.has(node) && (spoilsGemm || (readsDequantized && tempting && body.has(node)));
  });
}
