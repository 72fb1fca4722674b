import type { Graph } from '../../../ir/graph/graph.js';
import type { Dim, Node } from '../../../ir/graph/node.js';
import { inferShapes } from '../../../ir/shapes/infer.js';
import { liveNodes, type Rewrite } from '../../rewrite.js';
import { foldKnownSizes } from '../../simplify/fold-constants.js';

/** A 1 leaves an axis as it is. */
function forExpand(from: readonly Dim[], to: readonly Dim[]): (number | undefined)[] {
  return to.map((size, axis) => {
    if (size === from[axis - to.length + from.length]) return 1;
    return typeof size === 'number' ? size : undefined;
  });
}

/** A 0 copies the input's size, and a -1 takes what is left. That has no meaning beside an empty axis, as a cache may have. */
function forReshape(from: readonly Dim[], to: readonly Dim[]): (number | undefined)[] {
  const open = to.slice(1).filter((size) => typeof size !== 'number');
  const mayInfer = open.length === 1 && (typeof to[0] === 'number' || to[0] === from[0]);
  return to.map((size, axis) => {
    if (typeof size === 'number') return size || undefined;
    if (size === from[axis]) return 0;
    return mayInfer ? -1 : undefined;
  });
}

function constantShape({ op, input, inputs, output }: Node): number[] | undefined {
  if (!input.dims || !output.dims || inputs[1]?.constant) return undefined;
  const sizes = (op === 'Expand' ? forExpand : forReshape)(input.dims, output.dims);
  return sizes.every((size) => size !== undefined) ? sizes : undefined;
}

/** Returns how many shapes became constants. */
function fixIn(graph: Graph): number {
  inferShapes(graph);
  let fixed = 0;
  for (const node of liveNodes(graph, 'Reshape', 'Expand')) {
    const shape = constantShape(node);
    if (!shape) continue;
    node.setInput(1, graph.ints(shape));
    node.unsetAll();
    fixed++;
  }
  foldKnownSizes(graph);
  return fixed;
}

/** A decoder works out each shape anew for every token, in nodes that take a third of its time once its weights are small. */
export const foldReshapeShapes: Rewrite = { name: 'fold-reshape-shapes', apply: fixIn };
