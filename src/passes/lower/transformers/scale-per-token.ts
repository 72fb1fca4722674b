import { addAffine, uniformAffine } from '../../../ir/graph/affine.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer, biasOrZeros } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { isMarkedForScaling, setScaling, staysFloat } from '../../../ir/graph/precision.js';
import { dataConsumers } from '../../../ir/operators.js';
import { countingMatches } from '../../pass.js';
import type { Rewrite } from '../../rewrite.js';

/** Keeps a row of zeros from being divided by zero. */
const LEAST_PEAK = 1e-12;
/** No result of a GELU lies further below zero than half of this. */
const GELU_MARGIN = 0.35;

/** About how far a matrix reaches from zero along one axis. It is always positive. */
export function addAbsMax(graph: Graph, x: Value, axis: number): Value {
  const highest = graph.reduce('ReduceMax', x, [axis], 1).output;
  if (x.producer?.op === 'Gelu') return graph.op('Add', [highest, graph.scalar(GELU_MARGIN)]);
  const deepest = graph.op('Neg', [graph.reduce('ReduceMin', x, [axis], 1).output]);
  return graph.op('Add', [graph.op('Max', [highest, deepest]), graph.scalar(LEAST_PEAK)]);
}

/**
 * Divides each token by its own peak before a Gemm, and multiplies the result by it. A few huge tokens then no longer
 * set the grid for all. The choice of precision marks the tensors that are worth these passes.
 */
export const scalePerToken: Rewrite = {
  name: 'scale-per-token',
  apply(graph) {
    for (const x of countingMatches(
      graph,
      graph.values().filter((value) => isMarkedForScaling(value, 'rows')),
    )) {
      const layers = dataConsumers(x).flatMap(
        (node) => (node.op === 'Gemm' && !staysFloat(node) && asLayer(node)) || [],
      );
      setScaling(x, 'none');
      if (!layers.length) continue;
      const peaks = addAbsMax(graph, x, 1);
      const levelled = graph.op('Div', [x, peaks], {}, `${x.name}_levelled`);
      setScaling(levelled, 'channels');
      for (const layer of layers) {
        const { node, outputs } = layer;
        const bias = { ...uniformAffine(outputs), shift: Float64Array.from(biasOrZeros(layer)) };
        const restore = (raw: Value): Value => {
          const product = graph.op('Mul', [raw, peaks]);
          product.dims = raw.dims;
          return addAffine(graph, product, bias, 1);
        };
        node.setInput(0, levelled);
        node.dropInputsFrom(2);
        graph.insertAfterProducer(node.output, restore, `${node.id}_levelled`);
      }
    }
  },
};
