/**
 * Gives a Reshape or an Expand a constant shape in place of one that is computed at run time. The special values 0, 1
 * and -1 stand for the dynamic sizes, so the model still takes any batch and length.
 *
 * An exported decoder recomputes these shapes for every token, which takes about a third of its time once its weights
 * are quantized. In this file, a `Dim` is a number for a static size and a string for a dynamic one.
 */

import type { Dim, Node } from '../../../ir/graph/node.js';
import { inferShapes } from '../../../ir/shapes/infer.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';
import { foldKnownSizes } from '../../simplify/fold-constants.js';

/** Returns an Expand's shape, with undefined where no constant will do. A 1 leaves an axis as it is. */
function encodeExpandShape(inputDims: readonly Dim[], outputDims: readonly Dim[]): (number | undefined)[] {
  return outputDims.map((size, axis) => {
    // Broadcasting aligns the last axes.
    const inputSize = inputDims[axis - outputDims.length + inputDims.length];
    if (size === inputSize) return 1;
    return typeof size === 'number' ? size : undefined;
  });
}

/**
 * Returns a Reshape's shape, with undefined where no constant will do. A 0 copies the input's size, and a -1 is
 * inferred.
 */
function encodeReshapeShape(inputDims: readonly Dim[], outputDims: readonly Dim[]): (number | undefined)[] {
  // A -1 cannot be inferred if another axis has size 0, as an empty KV cache's length does. So -1 is used only if no
  // other axis, apart from the batch, is dynamic.
  const dynamicAfterBatch = outputDims.slice(1).filter((size) => typeof size !== 'number');
  const isBatchKnown = typeof outputDims[0] === 'number' || outputDims[0] === inputDims[0];
  const canInferOneSize = dynamicAfterBatch.length === 1 && isBatchKnown;
  return outputDims.map((size, axis) => {
    if (typeof size === 'number') return size === 0 ? undefined : size;
    if (size === inputDims[axis]) return 0;
    return canInferOneSize ? -1 : undefined;
  });
}

/** Returns a constant that can replace a node's computed shape input, if there is one. */
function findConstantShape({ typeUnlessExcluded: op, input, inputs, output }: Node): number[] | undefined {
  if (!input.dims || !output.dims || inputs[1]?.constant) return undefined;
  const encodeShape = op === 'Expand' ? encodeExpandShape : encodeReshapeShape;
  const sizes = encodeShape(input.dims, output.dims);
  return sizes.every((size) => size !== undefined) ? sizes : undefined;
}

/** Replaces every computed shape that has a constant equivalent. */
export const foldReshapeShapes: Rewrite = {
  name: 'fold-reshape-shapes',
  apply(graph) {
    inferShapes(graph);
    let foldedCount = 0;
    for (const node of iterateNodes(graph, 'Reshape', 'Expand')) {
      const shape = findConstantShape(node);
      if (!shape) continue;
      node.setInput(1, graph.ints(shape));
      // This drops `allowzero`, so that a 0 copies the input's size.
      node.clearAttributes();
      foldedCount++;
    }
    // Any remaining shape computation whose result is the same for every input becomes a constant too.
    foldKnownSizes(graph);
    return foldedCount;
  },
};
