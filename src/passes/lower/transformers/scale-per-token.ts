/**
 * Per-token activation scaling for static quantization: Gemm(x) + bias becomes Gemm(x / m) · m + bias, where m is each
 * token's largest absolute value, computed at run time.
 *
 * A few tokens with massive activations then no longer set the quantization range for all. The extra nodes take time,
 * so this applies only to the [tokens, features] tensors that the precision assignment has marked for scaling by rows.
 */

import { addAffine, uniformAffine } from '../../../ir/graph/affine.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer, biasOrZeros } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { isMarkedForScaling, setScaling, staysFloat } from '../../../ir/graph/precision.js';
import { dataConsumers } from '../../../ir/operators.js';
import { iterateAndCountEdits } from '../../pass.js';
import type { Rewrite } from '../../rewrite.js';

/** Added to each maximum, so that a row of zeros is not divided by zero. */
const ABS_MAX_EPSILON = 1e-12;
/** About twice the magnitude of GELU's minimum, -0.17. Added to the maximum, it bounds the negative side too. */
const GELU_MARGIN = 0.35;

/**
 * Adds nodes that compute a positive upper bound on |x| along an axis. After a GELU, it is looser but needs one
 * reduction.
 */
export function addAbsMax(graph: Graph, x: Value, axis: number): Value {
  const max = graph.reduce('ReduceMax', x, [axis], 1).output;
  if (x.producer?.op === 'Gelu') return graph.op('Add', [max, graph.scalar(GELU_MARGIN)]);
  const negatedMin = graph.op('Neg', [graph.reduce('ReduceMin', x, [axis], 1).output]);
  return graph.op('Add', [graph.op('Max', [max, negatedMin]), graph.scalar(ABS_MAX_EPSILON)]);
}

/** Scales each marked tensor per token for the int8 Gemms that read it. */
export const scalePerToken: Rewrite = {
  name: 'scale-per-token',
  apply(graph) {
    const markedTensors = graph.values().filter((value) => isMarkedForScaling(value, 'rows'));
    for (const x of iterateAndCountEdits(graph, markedTensors)) {
      const int8Gemms = dataConsumers(x)
        .filter((node) => node.op === 'Gemm' && !staysFloat(node))
        .flatMap((node) => asLayer(node) ?? []);
      setScaling(x, 'none');
      if (!int8Gemms.length) continue;
      const tokenScales = addAbsMax(graph, x, 1);
      const normalized = graph.op('Div', [x, tokenScales], {}, `${x.name}_levelled`);
      // This asks for per-channel equalization of the normalized tensor.
      setScaling(normalized, 'channels');
      for (const layer of int8Gemms) {
        const { node, outputChannels: outputs } = layer;
        // The bias must not be scaled, so it moves out of the Gemm to after the Mul.
        const bias = { ...uniformAffine(outputs), shift: Float64Array.from(biasOrZeros(layer)) };
        const addRescaleAndBias = (gemmOutput: Value): Value => {
          const rescaled = graph.op('Mul', [gemmOutput, tokenScales]);
          rescaled.dims = gemmOutput.dims;
          return addAffine(graph, rescaled, bias, 1);
        };
        node.setInput(0, normalized);
        node.dropInputsFrom(2);
        graph.insertAfterProducer(node.output, addRescaleAndBias, `${node.id}_levelled`);
      }
    }
  },
};
