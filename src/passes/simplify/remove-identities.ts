import { soleVariableInput } from '../../ir/graph/affine.js';
import { sameDims } from '../../ir/graph/dims.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { liveNodes, type Rewrite } from '../rewrite.js';

const NEUTRAL = new Map(Object.entries({ Add: 0, Sub: 0, Mul: 1, Div: 1 }));

/** The input of arithmetic whose constant changes neither the values nor the shape. */
function neutralArithmetic(node: Node): Value | undefined {
  const x = NEUTRAL.has(node.op) ? soleVariableInput(node) : undefined;
  const constant = node.operands.find((value) => value !== x)?.constant;
  if (!x || constant?.type !== 'float32' || (x !== node.input && (node.op === 'Sub' || node.op === 'Div')))
    return undefined;
  const keepsShape = !constant.dims.length || sameDims(x, node.output);
  return keepsShape && constant.floats().every((value) => value === NEUTRAL.get(node.op)) ? x : undefined;
}

function passesThrough(node: Node): Value | undefined {
  switch (node.op) {
    case 'Identity':
      return node.input;
    case 'Concat':
    case 'Sum':
      return node.inputs.length === 1 ? node.input : undefined;
    case 'Cast':
      return node.input.type && node.input.type === node.output.type ? node.input : undefined;
    case 'Dropout': {
      const training = node.inputs[2];
      const mask = node.outputs[1];
      return (!training || training.scalar === 0) && !mask?.consumers.size && !mask?.pinned ? node.input : undefined;
    }
    default:
      return neutralArithmetic(node);
  }
}

/** Removes the nodes that do nothing at inference, and would only keep their neighbours from fusing. */
export const removeIdentities: Rewrite = {
  name: 'remove-identities',
  apply(graph) {
    for (const node of liveNodes(graph)) {
      const source = passesThrough(node);
      const mustRename = node.results.some((value) => value.pinned) && (source?.pinned || !source?.producer);
      if (source && !mustRename) graph.replace(node.output, source);
    }
  },
};
