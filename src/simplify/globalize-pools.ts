import type { Node } from '../graph/node.js';
import { hasFixedSizes, inherit, isFeatureMap, liveNodes, type Rewrite } from '../rewrite/rewrite.js';

function averagesWholeMap(node: Node, shape: readonly number[], fixed: boolean): boolean {
  if (node.op === 'ReduceMean') {
    const axes = (node.ints('axes') ?? node.inputs[1]?.constant?.numbers())?.map(
      (a) => (a + shape.length) % shape.length,
    );
    return new Set(axes).size === shape.length - 2 && axes?.every((axis) => axis >= 2) === true;
  }
  const padded = node.ints('pads')?.some(Boolean) || node.text('auto_pad', '').startsWith('SAME');
  return fixed && !padded && String(node.ints('kernel_shape')) === String(shape.slice(2));
}

/** An average over the whole map becomes a GlobalAveragePool, which has the fastest integer kernel. */
export const globalizePools: Rewrite = {
  name: 'globalize-pools',
  apply(graph) {
    const fixed = hasFixedSizes(graph);
    for (const node of liveNodes(graph, 'ReduceMean', 'AveragePool')) {
      // The integer AveragePool refuses the attribute, even where it says nothing.
      if (node.ints('dilations')?.every((step) => step === 1)) node.attributes.delete('dilations');
      const { shape = [] } = node.input;
      // On three axes, a mean over the last is more likely a spelled-out normalization than a pool.
      const feedsSub =
        shape.length === 3 && [...node.output.consumers].some(({ type }) => type === 'Sub' || type === 'Add');
      if (!isFeatureMap(node.input) || feedsSub || !averagesWholeMap(node, shape, fixed)) continue;
      const pooled = inherit(graph.add('GlobalAveragePool', [node.input]), node);
      pooled.shape = shape.map((size, axis) => (axis < 2 ? size : 1));
      graph.replace(node.output, node.number('keepdims', 1) ? pooled : graph.op('Flatten', [pooled]));
    }
  },
};
