/**
 * The `masks` task: semantic segmentation. Agreement is the intersection over union (IoU) of the foreground: of the pixels
 * that either model assigns to a class other than 0, the fraction to which both assign the same class.
 *
 * A *head* is an output that holds one task's predictions, and its *layout* says how to read them. An *example* is the
 * outputs for one image. An output is viewed as a table, with a row per pixel and a column per channel.
 */

import { findImageAxes } from '../../../data/images/preprocessing.js';
import { allNumbers } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { product } from '../../../ir/graph/tensor.js';
import { columnsSumToOne, computeColumnStats, guessFeatureAxis, isInUnitRange, TableView } from '../columns.js';
import { looksLikeHeatMap } from '../detection/raw-heads.js';
import { findOutputActivation } from '../output-activation.js';
import { matchEachOutput, type OutputTensor, type Task, type TaskContext } from '../task.js';

/** How a pixel's class is obtained: the value is the class index, or is compared with a threshold, or is the argmax along an axis. */
type MaskDecoding = 'index' | { threshold: number } | { axis?: number };

export interface SegmentationLayout {
  output: string;
  decoding: MaskDecoding;
}

/** Values are taken for logits if some lie below this. An image's pixels never do, normalized or not. */
const CLEARLY_NEGATIVE_LOGIT = -4;
/** Values that reach this are not logits. */
const MAX_LOGIT = 100;
/** A float output with more channels than this is not taken for per-class scores. */
const MAX_CLASSES = 256;
/** The fewest values in a mask. */
const MIN_MASK_ELEMENTS = 64;
/** The least height and width of a mask. */
const MIN_SIDE_PIXELS = 4;
/** In a one-channel output, only an axis longer than this is taken for a height or a width. */
const MAX_NON_SPATIAL_AXIS_SIZE = 4;
/** The factor by which a mask's aspect ratio may differ from the input image's, or from 1 if the input has a dynamic size. */
const MAX_ASPECT_RATIO_FACTOR = { fixedInput: 2, dynamicInput: 24 };

/** Returns whether the model takes an image, and the output has a height and width in about that image's proportions. */
function matchesInputImage({ inputs }: Graph, { dims }: OutputTensor, channelAxis: number | undefined): boolean {
  const [height, width] = channelAxis === -1 ? dims.slice(-3) : dims.slice(-2);
  const imageInput = inputs.find((input) => findImageAxes(input));
  if (Math.min(height, width) < MIN_SIDE_PIXELS || (inputs.length > 0 && !imageInput)) return false;
  const imageSize = imageInput?.declared?.dims?.slice(findImageAxes(imageInput)?.heightAxis).slice(0, 2);
  const isFixed = allNumbers(imageSize);
  const expectedRatio = isFixed ? imageSize[0] / imageSize[1] : 1;
  const maxFactor = isFixed ? MAX_ASPECT_RATIO_FACTOR.fixedInput : MAX_ASPECT_RATIO_FACTOR.dynamicInput;
  return Math.abs(Math.log(height / width / expectedRatio)) <= Math.log(maxFactor);
}

/**
 * Returns how to decode an output as a mask, or undefined if it does not look like one. `isTaskKnown` means that a
 * flag, a config, a name or an operator indicates the task.
 */
function inferDecoding(
  { graph, examples, isTaskKnown, metadata }: TaskContext,
  name: string,
  tensor: OutputTensor,
): MaskDecoding | undefined {
  const { dims, isInteger } = tensor;
  if (dims.length < 3 || product(dims) < MIN_MASK_ELEMENTS) return undefined;
  if (isInteger) return 'index';
  // Each channel holds the logits of a separate binary mask, as in Segment Anything.
  if (metadata.hasIndependentMasks) return { threshold: 0 };

  // Outputs with the same channels at several resolutions are the pyramid levels of a detection head.
  const isOtherPyramidLevel = (other: OutputTensor): boolean =>
    other.dims.length > 3 && other.dims[1] === dims[1] && String(other.dims) !== String(dims);
  if (!isTaskKnown && Object.values(examples[0]).some(isOtherPyramidLevel)) return undefined;
  const axis = dims.length > 3 ? guessFeatureAxis(tensor) : undefined;
  if (new TableView(tensor, axis).columnCount > MAX_CLASSES) return undefined;
  if (!isTaskKnown && !matchesInputImage(graph, tensor, axis)) return undefined;

  const channels = computeColumnStats(examples, name, axis);
  // A channel's `low` and `high` are its smallest and largest value over the examples.
  const areProbabilities = channels.every(isInUnitRange);
  const areLogits =
    channels.some(({ low }) => low < CLEARLY_NEGATIVE_LOGIT) && channels.every(({ high }) => high < MAX_LOGIT);
  if (channels.length === 1) {
    const isTwoDimensional = dims.filter((size) => size > MAX_NON_SPATIAL_AXIS_SIZE).length > 1;
    const hasMaskValues = areProbabilities
      ? ['Sigmoid', 'Softmax'].includes(findOutputActivation(graph, name))
      : areLogits && dims.length > 3;
    return (isTwoDimensional && hasMaskValues) || isTaskKnown ? { threshold: areProbabilities ? 0.5 : 0 } : undefined;
  }
  const areUnboundedScores =
    channels.some(({ low }) => low < 0) && !channels.some(isInUnitRange) && !channels.every(looksLikeHeatMap);
  // Three channels with negative values could be a normalized RGB image, so they must be clearly logits.
  const isMask = columnsSumToOne(channels) || (channels.length === 3 ? areLogits : areUnboundedScores);
  return channels.length && (isMask || isTaskKnown) ? { axis } : undefined;
}

/** Returns the class of each pixel. */
function decodeMask(tensor: OutputTensor, decoding: MaskDecoding): Int32Array {
  if (decoding === 'index') return Int32Array.from(tensor.values);
  if (!('threshold' in decoding)) return new TableView(tensor, decoding.axis).argmaxPerRow();
  const classes = new Int32Array(tensor.values.length);
  for (let i = 0; i < classes.length; i++) classes[i] = Number(tensor.values[i] > decoding.threshold);
  return classes;
}

export const masksTask: Task<SegmentationLayout> = {
  findHeads: matchEachOutput('mask', (context, name, tensor) => {
    const decoding = inferDecoding(context, name, tensor);
    return decoding && { decoding };
  }),
  createEvaluator: ({ output, decoding }) => ({
    evaluate(reference, candidate) {
      const referenceClasses = decodeMask(reference[output], decoding);
      const candidateClasses = decodeMask(candidate[output], decoding);
      let union = 0;
      let intersection = 0;
      for (let pixel = 0; pixel < referenceClasses.length; pixel++) {
        if (!referenceClasses[pixel] && !candidateClasses[pixel]) continue;
        union++;
        if (referenceClasses[pixel] === candidateClasses[pixel]) intersection++;
      }
      return { agreedCount: intersection, comparedCount: union };
    },
    // `count`, from which the confidence interval is computed, is the number of masks that have a foreground, because
    // the pixels of one mask are not independent.
    aggregate: (results) => ({ count: results.filter(({ comparedCount }) => comparedCount).length }),
    visualize(example) {
      const tensor = example[output];
      const { dims } = tensor;
      const classes = decodeMask(tensor, decoding);
      const isChannelsLast = dims.length > 3 && guessFeatureAxis(tensor) === -1;
      const width = dims[dims.length - (isChannelsLast ? 2 : 1)];
      return { mask: { classes, width, height: classes.length / width } };
    },
  }),
};
