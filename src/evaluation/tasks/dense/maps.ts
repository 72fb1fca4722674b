/**
 * The `maps` task: dense regression, with a quantity such as depth, disparity or optical flow at each pixel. Agreement is the
 * fraction of pixels at which the candidate is within a small relative error of the reference (FP32).
 *
 * The *candidate* is the model under test, and an *example* is one input. A *head* is a place in the outputs that holds
 * predictions, and its *layout* says how to decode them.
 */

import { dotProduct } from '../../../common/math.js';
import { findImageAxes } from '../../../data/images/preprocessing.js';
import { takesTokens } from '../../../data/text/texts.js';
import { computeColumnStats, guessFeatureAxis, isOutputInUnitRange, TableView } from '../columns.js';
import { type ExampleResult, matchEachOutput, type OutputTensor, type Task, type TaskContext } from '../task.js';
import { toDisplayImage } from './images.js';

export interface DenseMapLayout {
  output: string;
  /** The channel axis, as a negative number. Absent if the tensor has none. */
  axis?: number;
  /** The range of the reference's values, for display. */
  low: number;
  high: number;
}

/** The largest error of an agreeing pixel, as a fraction of that pixel's magnitude in the reference. */
const MAX_RELATIVE_ERROR = 0.05;
/** A pixel's magnitude counts as at least this fraction of the map's RMS, so that pixels near zero can agree. */
const MIN_MAGNITUDE_FRACTION = 0.25;
/** The smallest height and width of an output that is guessed to be a map. */
const MIN_SIDE_PIXELS = 8;
/**
 * The largest mean squared difference between adjacent pixels, as a fraction of the variance. A matrix of logits or features
 * is rougher, which tells it apart from a map.
 */
const MAX_ROUGHNESS = 0.1;
/** Two channels whose correlation is at most this are taken for foreground and background logits. */
const MAX_MASK_LOGIT_CORRELATION = -0.5;

/** Returns whether a [1, height, width] tensor changes slowly along both axes. */
function isSmooth({ dims, values }: OutputTensor): boolean {
  const width = dims[2];
  const mean = values.reduce((a, b) => a + b, 0) / values.length;
  const squaredDeviations = values.reduce((total, value) => total + (value - mean) ** 2, 0);
  const sumSquaredDifferences = (offset: number): number =>
    values.subarray(offset).reduce((total, neighbor, i) => {
      const isLastInRow = (i + 1) % width === 0;
      return isLastInRow ? total : total + (neighbor - values[i]) ** 2;
    }, 0);
  return Math.max(sumSquaredDifferences(1), sumSquaredDifferences(width)) < MAX_ROUGHNESS * squaredDeviations;
}

/** Returns whether one of two channels rises as the other falls. A mask's two logits do, and a flow's components do not. */
function areChannelsAnticorrelated(tensor: OutputTensor, channelAxis: number): boolean {
  const pixels = new TableView(tensor, channelAxis);
  const [first, second] = [0, 1].map((channel) => {
    const plane = new Float64Array(pixels.rowCount).map((_, pixel) => pixels.at(pixel, channel));
    const mean = plane.reduce((a, b) => a + b, 0) / pixels.rowCount;
    return plane.map((value) => value - mean);
  });
  const dot = (a: Float64Array, b: Float64Array): number => dotProduct(a, 0, b, 0, pixels.rowCount);
  return dot(first, second) <= MAX_MASK_LOGIT_CORRELATION * Math.sqrt(dot(first, first) * dot(second, second));
}

/** Guesses from its shape and values whether an output is a dense map. */
function looksLikeMap({ graph, examples }: TaskContext, name: string, channelAxis: number | undefined): boolean {
  const tensors = examples.map((example) => example[name]);
  const holdsForMost = (test: (tensor: OutputTensor) => boolean): boolean =>
    2 * tensors.filter(test).length > tensors.length;
  const { dims } = tensors[0];
  // Values that all lie in 0..1 are more likely probabilities or an image.
  if (dims.filter((size) => size >= MIN_SIDE_PIXELS).length < 2 || isOutputInUnitRange(examples, name)) return false;
  if (channelAxis === undefined) return !takesTokens(graph.inputs) && holdsForMost(isSmooth);
  const channels = dims.at(channelAxis);
  if (channels === 2) return !holdsForMost((tensor) => areChannelsAnticorrelated(tensor, channelAxis));
  // One channel from a grayscale input is more likely an image, and one channel with negative values is more likely a
  // mask's logits.
  const hasColorInput = graph.inputs.some((input) => findImageAxes(input)?.channels === 3);
  return channels === 1 && hasColorInput && computeColumnStats(examples, name)[0].low >= 0;
}

/** Counts the pixels whose error, as a vector over the channels, is within the tolerance. */
function compareMaps(reference: OutputTensor, candidate: OutputTensor, channelAxis: number | undefined): ExampleResult {
  const referencePixels = new TableView(reference, channelAxis);
  const candidatePixels = new TableView(candidate, channelAxis);
  const meanSquare = reference.values.reduce((total, value) => total + value * value, 0) / referencePixels.rowCount;
  const minSquaredMagnitude = MIN_MAGNITUDE_FRACTION ** 2 * meanSquare;
  let agreedCount = 0;
  for (let pixel = 0; pixel < Math.min(referencePixels.rowCount, candidatePixels.rowCount); pixel++) {
    let squaredMagnitude = 0;
    let squaredError = 0;
    for (let channel = 0; channel < referencePixels.columnCount; channel++) {
      const expected = referencePixels.at(pixel, channel);
      squaredMagnitude += expected ** 2;
      squaredError += (expected - candidatePixels.at(pixel, channel)) ** 2;
    }
    if (squaredError <= MAX_RELATIVE_ERROR ** 2 * Math.max(squaredMagnitude, minSquaredMagnitude)) agreedCount++;
  }
  return { agreedCount, comparedCount: referencePixels.rowCount };
}

/**
 * A float output is a map if it has rank 2 or more and a flag, config or name indicates the task (`isTaskKnown`), or if
 * it has rank 3 or more and passes `looksLikeMap`.
 */
export const mapsTask: Task<DenseMapLayout> = {
  findHeads: matchEachOutput('map', (context, name, tensor) => {
    const minRank = context.isTaskKnown ? 2 : 3;
    if (tensor.isInteger || tensor.dims.length < minRank) return undefined;
    const axis = tensor.dims.length > 3 ? guessFeatureAxis(tensor) : undefined;
    if (!context.isTaskKnown && !looksLikeMap(context, name, axis)) return undefined;
    const [{ low, high }] = computeColumnStats(context.examples, name);
    return { axis, low, high };
  }),
  createEvaluator: ({ output, axis, low, high }) => ({
    evaluate: (reference, candidate) => compareMaps(reference[output], candidate[output], axis),
    // `count`, from which the confidence interval is computed, is the number of maps, because the pixels of one map are
    // not independent.
    aggregate: (results) => ({ count: results.filter(({ comparedCount }) => comparedCount).length }),
    visualize: (example) => ({ image: toDisplayImage(example[output], low, high - low || 1) }),
  }),
};
