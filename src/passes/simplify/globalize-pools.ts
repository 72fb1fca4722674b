/**
 * Replaces a ReduceMean or an AveragePool that covers a whole feature map with a GlobalAveragePool, which has the
 * fastest int8 kernel of the three.
 */

import { normalizeAxis } from '../../ir/graph/dims.js';
import type { Dim, Node } from '../../ir/graph/node.js';
import { inheritNameAndPrecision, isFeatureMap, iterateNodes, type Rewrite } from '../rewrite.js';

/**
 * Returns whether a ReduceMean or an AveragePool averages over all spatial axes of an input with these dims, and no
 * others.
 */
function averagesWholeMap(node: Node, dims: readonly Dim[]): boolean {
  if (node.typeUnlessExcluded === 'ReduceMean') {
    const listedAxes = node.ints('axes') ?? node.inputs[1]?.constant?.numbers();
    if (!listedAxes) return false;
    const axes = listedAxes.map((axis) => normalizeAxis(axis, dims.length));
    return new Set(axes).size === dims.length - 2 && axes.every((axis) => axis >= 2);
  }
  const hasPadding = node.ints('pads')?.some(Boolean) || node.text('auto_pad', '').startsWith('SAME');
  return !hasPadding && String(node.ints('kernel_shape')) === String(dims.slice(2));
}

/**
 * Rewrites each average over all spatial axes as a GlobalAveragePool, unless it looks like part of a layer
 * normalization. Also removes an all-ones `dilations` attribute from any AveragePool.
 */
export const globalizePools: Rewrite = {
  name: 'globalize-pools',
  apply(graph) {
    for (const node of iterateNodes(graph, 'ReduceMean', 'AveragePool')) {
      // The int8 AveragePool kernel rejects the `dilations` attribute, even if it is all ones.
      if (node.ints('dilations')?.every((dilation) => dilation === 1)) node.removeAttribute('dilations');
      const { dims = [] } = node.input;
      // At rank 3, a mean that feeds a Sub or an Add is more likely part of a layer normalization than a pool.
      const looksLikeLayerNorm =
        dims.length === 3 && [...node.output.consumers].some(({ type }) => type === 'Sub' || type === 'Add');
      if (!isFeatureMap(node.input) || looksLikeLayerNorm || !averagesWholeMap(node, dims)) continue;
      const pooled = inheritNameAndPrecision(graph.addNode('GlobalAveragePool', [node.input]), node);
      graph.replace(node.output, node.number('keepdims', 1) ? pooled : graph.op('Flatten', [pooled]));
    }
  },
};
