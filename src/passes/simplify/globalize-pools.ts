import { normalizeAxis } from '../../ir/graph/dims.js';
import type { Dim, Node } from '../../ir/graph/node.js';
import { inheritNameAndPrecision, isFeatureMap, liveNodes, type Rewrite } from '../rewrite.js';

function averagesWholeMap(node: Node, dims: readonly Dim[]): boolean {
  if (node.op === 'ReduceMean') {
    const axes = (node.ints('axes') ?? node.inputs[1]?.constant?.numbers())?.map((axis) =>
      normalizeAxis(axis, dims.length),
    );
    return new Set(axes).size === dims.length - 2 && axes?.every((axis) => axis >= 2) === true;
  }
  const padded = node.ints('pads')?.some(Boolean) || node.text('auto_pad', '').startsWith('SAME');
  return !padded && String(node.ints('kernel_shape')) === String(dims.slice(2));
}

/** An average over the whole map becomes a GlobalAveragePool, which has the fastest integer kernel. */
export const globalizePools: Rewrite = {
  name: 'globalize-pools',
  apply(graph) {
    for (const node of liveNodes(graph, 'ReduceMean', 'AveragePool')) {
      // The integer AveragePool refuses the attribute, even where it says nothing.
      if (node.ints('dilations')?.every((step) => step === 1)) node.unset('dilations');
      const { dims = [] } = node.input;
      // On three axes, a mean over the last is more likely a spelled-out normalization than a pool.
      const feedsSub =
        dims.length === 3 && [...node.output.consumers].some(({ type }) => type === 'Sub' || type === 'Add');
      if (!isFeatureMap(node.input) || feedsSub || !averagesWholeMap(node, dims)) continue;
      const pooled = inheritNameAndPrecision(graph.add('GlobalAveragePool', [node.input]), node);

      graph.replace(node.output, node.number('keepdims', 1) ? pooled : graph.op('Flatten', [pooled]));
    }
  },
};
