/**
 * Removes the nodes that do nothing at inference: Identity, Dropout, a Cast to the same type, a Concat or a Sum of one
 * input, x + 0 and x · 1. They would keep their neighbours from fusing.
 */

import { soleNonConstantInput } from '../../ir/graph/affine.js';
import { sameDims } from '../../ir/graph/dims.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { iterateNodes, type Rewrite } from '../rewrite.js';

/** The constant operand with which each operator returns its other operand unchanged. */
const NEUTRAL_ELEMENT_BY_OP = new Map(Object.entries({ Add: 0, Sub: 0, Mul: 1, Div: 1 }));

/** Returns x if the node is x + 0, x - 0, x · 1 or x / 1, and broadcasting does not change the shape of x. */
function matchNeutralArithmetic(node: Node): Value | undefined {
  const x = NEUTRAL_ELEMENT_BY_OP.has(node.typeUnlessExcluded) ? soleNonConstantInput(node) : undefined;
  const constant = node.operands.find((value) => value !== x)?.constant;
  if (!x || constant?.type !== 'float32') return undefined;
  const isCommutative = node.typeUnlessExcluded === 'Add' || node.typeUnlessExcluded === 'Mul';
  if (x !== node.input && !isCommutative) return undefined;
  const keepsShape = !constant.dims.length || sameDims(x, node.output);
  return keepsShape && constant.floats().every((value) => value === NEUTRAL_ELEMENT_BY_OP.get(node.typeUnlessExcluded))
    ? x
    : undefined;
}

/** Returns the input that a node passes through unchanged, if that is all that the node does. */
function findPassedThroughInput(node: Node): Value | undefined {
  switch (node.typeUnlessExcluded) {
    case 'Identity':
      return node.input;
    case 'Concat':
    case 'Sum':
      return node.inputs.length === 1 ? node.input : undefined;
    case 'Cast':
      return node.input.type && node.input.type === node.output.type ? node.input : undefined;
    case 'Dropout': {
      const trainingMode = node.inputs[2];
      const mask = node.outputs[1];
      const isInference = !trainingMode || trainingMode.scalar === 0;
      const isMaskUnused = !mask?.consumers.size && !mask?.isVisibleOutsideGraph;
      return isInference && isMaskUnused ? node.input : undefined;
    }
    default:
      return matchNeutralArithmetic(node);
  }
}

/** Removes each no-op node, unless its output is a graph output whose name no other tensor can take. */
export const removeIdentities: Rewrite = {
  name: 'remove-identities',
  apply(graph) {
    for (const node of iterateNodes(graph)) {
      const source = findPassedThroughInput(node);
      if (!source) continue;
      // A graph output, or a tensor that a subgraph reads, must keep its name. If the node produces one, the source has
      // to take that name over, which only an internal, computed tensor can do.
      const isNeededForName =
        node.results.some((value) => value.isVisibleOutsideGraph) && (source.isVisibleOutsideGraph || !source.producer);
      if (!isNeededForName) graph.replace(node.output, source);
    }
  },
};
