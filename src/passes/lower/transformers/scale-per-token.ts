/**
 * Per-token activation scaling for static quantization: Gemm(x) + bias becomes Gemm(x / m) · m + bias, where m is an
 * upper bound on each token's absolute values, computed at run time.
 *
 * A few tokens with massive activations (outliers far above all other values) then no longer set the quantization range
 * for all. The extra nodes take time, so this applies only to the [tokens, features] tensors for which mixed-precision
 * selection has found the time well spent. Those tensors are marked for scaling by 'rows'.
 */

import { addAffine, constantChannelAffine } from '../../../ir/graph/affine.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer, biasOrZeros } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { isMarkedForScaling, setScaling, staysFloat } from '../../../ir/graph/precision.js';
import { consumersExceptShapeOps } from '../../../ir/operators.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { iterateAndLogEditCount } from '../../pass.js';
import type { Rewrite } from '../../rewrite.js';

/** Added to each maximum, so that a row of zeros is not divided by zero. */
const ABS_MAX_EPSILON = 1e-12;
/**
 * The amount that is added to the maximum of a GELU's output, so that the sum also bounds its negative values. It is
 * about twice the magnitude of GELU's minimum, -0.17.
 */
const GELU_MARGIN = 0.35;

/**
 * Adds nodes that compute a positive upper bound on |x| along an axis. If x comes from a GELU, the bound is
 * max(x) + `GELU_MARGIN`, which is looser but needs no ReduceMin.
 */
export function addMagnitudeBound(graph: Graph, x: Value, axis: number): Value {
  const max = graph.reduce('ReduceMax', x, [axis], 1).output;
  if (x.producer?.typeUnlessExcluded === 'Gelu') return graph.op('Add', [max, graph.scalar(GELU_MARGIN)]);
  const negatedMin = graph.op('Neg', [graph.reduce('ReduceMin', x, [axis], 1).output]);
  return graph.op('Add', [graph.op('Max', [max, negatedMin]), graph.scalar(ABS_MAX_EPSILON)]);
}

/** What is known about a tensor that lets its tokens' scales be found with fewer nodes. */
interface TokenTraits {
  /** Whether each token's largest value is about as large as its lowest is negative, as after a Hadamard rotation. */
  isSymmetric?: boolean;
  /**
   * Whether there is usually one token. An Abs, which copies the tensor, then takes next to no time. A decoder gets that
   * exact bound even if its tokens are symmetric, since one token below -1 widens the range of its whole prompt.
   */
  isDecoding?: boolean;
}

function addTokenScales(graph: Graph, x: Value, axis: number, { isSymmetric, isDecoding }: TokenTraits): Value {
  if (!isSymmetric && !isDecoding) return addMagnitudeBound(graph, x, axis);
  const max = graph.reduce('ReduceMax', isDecoding ? graph.op('Abs', [x]) : x, [axis], 1).output;
  return graph.op('Add', [max, graph.scalar(ABS_MAX_EPSILON)]);
}

/**
 * Divides each token of x by its magnitude, which puts all tokens in about [-1, 1], so that one range suits them all. The
 * caller must multiply a layer's result by `tokenScales` again.
 */
export function divideByTokenScales(
  graph: Graph,
  x: Value,
  channelAxis: number,
  traits: TokenTraits = {},
): { value: Value; tokenScales: Value } {
  const tokenScales = addTokenScales(graph, x, channelAxis, traits);
  return { value: graph.op('Div', [x, tokenScales], {}, `${x.name}_per_token`), tokenScales };
}

/** Scales each marked tensor per token for the int8 Gemms that read it. */
export const scalePerToken: Rewrite = {
  name: 'scale-per-token',
  apply(graph) {
    const markedTensors = graph.values().filter((value) => isMarkedForScaling(value, 'rows'));
    for (const x of iterateAndLogEditCount(graph, markedTensors)) {
      const int8Gemms = consumersExceptShapeOps(x)
        .filter((node) => node.typeUnlessExcluded === 'Gemm' && !staysFloat(node))
        .flatMap((node) => asLayer(node) ?? []);
      setScaling(x, 'none');
      if (!int8Gemms.length) continue;
      const { value: normalized, tokenScales } = divideByTokenScales(graph, x, CHANNEL_AXIS);
      // This mark makes a later pass equalize the per-channel ranges of the normalized tensor.
      setScaling(normalized, 'channels');
      for (const layer of int8Gemms) {
        const { node, outputChannels } = layer;
        // The bias must not be scaled, so it moves out of the Gemm to after the Mul.
        const identity = constantChannelAffine(outputChannels);
        const bias = { ...identity, shift: Float64Array.from(biasOrZeros(layer)) };
        const addRescaleAndBias = (gemmOutput: Value): Value => {
          const rescaled = graph.op('Mul', [gemmOutput, tokenScales]);
          rescaled.dims = gemmOutput.dims;
          return addAffine(graph, rescaled, bias, CHANNEL_AXIS);
        };
        node.setInput(0, normalized);
        node.dropInputsFrom(2);
        graph.insertAfterProducer(node.output, addRescaleAndBias, `${node.id}_per_token`);
      }
    }
  },
};
