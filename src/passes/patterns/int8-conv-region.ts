import type { Target } from '../../backends/targets/targets.js';
import { asAffine } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asConv } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { staysFloat } from '../../ir/graph/precision.js';
import { dataInputs, findNodesBeforeLastLayer, fitsIntegerKernel, isLinearResize } from '../../ir/operators.js';
import { isFloatGate } from './gated-activations.js';

/** An affine step does not end the integer region, and neither do these, since a lowering takes each of them in. */
const LOWERED = ['HardSwish', 'HardSigmoid'];

/** The nodes that will have integers on both sides: fed by Convs through integer operators, and before the head. */
export function findInt8ConvRegion(graph: Graph, target: Target): Set<Node> {
  const sorted = graph.nodes();
  const body = findNodesBeforeLastLayer(sorted);
  const fed = new Set<Node>();
  const ops = new Set([...target.integerKernelOps, ...target.dataMovementOps, ...target.fusedActivations, ...LOWERED]);

  const isFed = ({ producer }: Value): boolean => producer !== undefined && fed.has(producer);
  for (const node of sorted) {
    const integer =
      ops.has(node.op) &&
      fitsIntegerKernel(node) &&
      dataInputs(node).some(isFed) &&
      dataInputs(node).every((x) => isFed(x) || (node.op === 'Mul' && isFloatGate(x)));
    const isConv = asConv(node) || (node.op === 'ConvTranspose' && node.inputs[1]?.constant);
    const follows = node.operands.some(isFed) && (asAffine(node, 1) || isLinearResize(node));
    if (isConv || staysFloat(node) || integer || follows) fed.add(node);
  }
  return new Set([...fed].filter((node) => body.has(node) && !staysFloat(node) && !isLinearResize(node)));
}
