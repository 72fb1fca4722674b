/**
 * Measures how much a transformer activation of shape [tokens, channels] would benefit from per-token quantization
 * scales.
 *
 * A few tokens can have massive activations, which leave all other tokens only a few quantization steps of a per-tensor
 * range. The *peak* of a token or a channel is its largest magnitude. A value's *sensitivity* is the square of the
 * gradient that is backpropagated to it from the model's outputs.
 */
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { isGemmOverTokens } from '../../../ir/operators.js';
import { addMagnitudeBound } from '../../../passes/lower/transformers/scale-per-token.js';

const TOKEN_AXIS = 0;
const CHANNEL_AXIS = 1;

/**
 * The output of `addTokenObserver` starts with this many values, the per-token error and the per-tensor error. The
 * channels' mean squares follow them.
 */
export const TOKEN_ERROR_COUNT = 2;

/** The statistics that only a matrix of tokens has. */
export interface TokenStatistics {
  /** The rounding error with per-token scales, divided by that with a per-tensor scale. It is at most 1. */
  perTokenErrorRatio: number;
  /** The mean square of each channel. A channel's peak says little about this, because a few massive tokens set it. */
  meanSquares: Float64Array;
}

/** Returns the statistics, from the output of `addTokenObserver` summed over the samples. */
export function computeTokenStatistics(totals: Float64Array, sampleCount: number): TokenStatistics {
  const [perTokenError, perTensorError] = totals;
  return {
    perTokenErrorRatio: Math.min(1, perTokenError / perTensorError || 1),
    meanSquares: totals.subarray(TOKEN_ERROR_COUNT).map((total) => total / sampleCount),
  };
}

/**
 * Adds a graph output that holds a tensor's per-token error, its per-tensor error, and the mean square of each channel.
 * Both errors omit the same constant factor, so only their ratio has a meaning.
 *
 * @returns The output's name, or undefined if no Gemm reads the tensor as a matrix of tokens.
 */
export function addTokenObserver(graph: Graph, tensor: Value, gradient: Value): string | undefined {
  if (![...tensor.consumers].some(isGemmOverTokens)) return undefined;
  const square = (value: Value): Value => graph.op('Mul', [value, value]);
  const sumOfProducts = (...factors: Value[]): Value =>
    graph.op('ReduceSum', [factors.reduce((a, b) => graph.op('Mul', [a, b]))]);

  // `addMagnitudeBound` adds nodes that compute a positive upper bound on |x| along an axis, which serves as the peak.
  const tokenPeaks = addMagnitudeBound(graph, tensor, CHANNEL_AXIS);
  const channelPeaks = addMagnitudeBound(graph, tensor, TOKEN_AXIS);
  const sensitivity = square(gradient);

  // Each error is the sum of sensitivity · step². Both assume that the channels are smoothed by the square root of
  // their peaks, as in SmoothQuant, so a channel's step² is proportional to its peak times the largest channel's peak.
  // With per-token scales, the channels' peaks are taken after dividing each token by its own peak, so the largest is
  // 1.
  const squaredTokenPeaks = square(tokenPeaks);
  const normalizedChannelPeaks = addMagnitudeBound(graph, graph.op('Div', [tensor, tokenPeaks]), TOKEN_AXIS);
  const perTokenError = sumOfProducts(sensitivity, squaredTokenPeaks, normalizedChannelPeaks);
  const perTensorError = sumOfProducts(sensitivity, channelPeaks, addMagnitudeBound(graph, channelPeaks, CHANNEL_AXIS));

  const meanSquares = graph.reduce('ReduceMean', square(tensor), [TOKEN_AXIS], 1).output;
  return graph.addOutput(graph.op('Concat', [perTokenError, perTensorError, meanSquares], { axis: CHANNEL_AXIS }));
}
