/** Builds the shape input of a Reshape from sizes that are computed at run time, any of which may be 0. */

import type { Graph } from '../ir/graph/graph.js';
import type { Attributes, Value } from '../ir/graph/node.js';

/** The first opset in which Reshape has `allowzero`. */
const ALLOWZERO_OPSET = 14;

/** Returns the shape input and the attributes that make a Reshape produce exactly these sizes. */
export function createExactShape(graph: Graph, sizes: Value): { shape: Value; attributes: Attributes } {
  if (graph.opset >= ALLOWZERO_OPSET) return { shape: sizes, attributes: { allowzero: 1 } };
  // Without `allowzero`, a 0 in a shape means "copy this axis", so an empty axis must be written as -1.
  const isEmpty = graph.op('Equal', [sizes, graph.ints([0])]);
  return { shape: graph.op('Where', [isEmpty, graph.ints([-1]), sizes]), attributes: {} };
}
