import { asAffine, isIdentity, variableInput } from '../graph/affine.js';
import type { Node, Value } from '../graph/node.js';
import { liveNodes, type Rewrite } from '../rewrite/rewrite.js';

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
    default: {
      const affine = asAffine(node, 0);
      return affine && isIdentity(affine) ? variableInput(node) : undefined;
    }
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
