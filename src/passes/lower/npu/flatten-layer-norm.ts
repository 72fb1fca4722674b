/**
 * Rewrites a LayerNormalization over several axes as one over a single axis, between two Reshapes. Qualcomm's NPU
 * normalizes only the last axis.
 */

import { isNpuTarget } from '../../../backends/targets/settings.js';
import { allNumbers, normalizeAxis } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { product, Tensor } from '../../../ir/graph/tensor.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** Returns a constant's values, broadcast to `dims`, as one vector. */
function flattenParameter(graph: Graph, parameter: Tensor, dims: readonly number[]): Value {
  const values = parameter.floats();
  const flat = Array.from({ length: product(dims) }, (_, index) => {
    let source = 0;
    for (const [axis, size] of parameter.dims.entries()) {
      const stride = product(dims.slice(dims.length - parameter.dims.length + axis + 1));
      source = source * size + (Math.floor(index / stride) % size);
    }
    return values[source];
  });
  return graph.constant(Tensor.from('float32', flat));
}

/** Rewrites each such node whose sizes are fixed, and whose scale and bias are constants over the normalized axes. */
export const flattenLayerNorm: Rewrite = {
  name: 'flatten-layer-norm',
  isEnabled: isNpuTarget,
  apply(graph) {
    for (const norm of iterateNodes(graph, 'LayerNormalization')) {
      const { dims } = norm.input;
      if (!allNumbers(dims) || norm.results.length > 1) continue;
      const axis = normalizeAxis(norm.number('axis', -1), dims.length);
      const normalizedDims = dims.slice(axis);
      const parameters = norm.operands
        .slice(1)
        .flatMap(({ constant }) => (constant && constant.dims.length <= normalizedDims.length ? constant : []));
      if (normalizedDims.length < 2 || parameters.length < norm.operands.length - 1) continue;
      const rows = graph.op('Reshape', [norm.input, graph.ints([...dims.slice(0, axis), -1])]);
      const flatParameters = parameters.map((parameter) => flattenParameter(graph, parameter, normalizedDims));
      const epsilon = { float: norm.number('epsilon', 1e-5) };
      const normalized = graph.op('LayerNormalization', [rows, ...flatParameters], { axis: -1, epsilon });
      graph.replace(norm.output, graph.op('Reshape', [normalized, graph.ints(dims)]));
    }
  },
};
