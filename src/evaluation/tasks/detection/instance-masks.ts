/**
 * The masks of an instance-segmentation model, whose outputs have one *row* for each possible object. Two layouts are
 * known: one mask plane for each row (Mask R-CNN), or shared prototype planes that each row combines linearly (YOLACT,
 * Ultralytics).
 *
 * An *example* is a model's outputs for one image. `OutputColumn` identifies one column of an output, and its `high` is
 * the column's largest value.
 */

import { product } from '../../../ir/graph/tensor.js';
import { createColumnReader, isOutputInUnitRange, type OutputColumn, sigmoid } from '../columns.js';
import {
  type Box,
  type ExampleOutputs,
  type Mask,
  type OutputTensor,
  SCORE_TOLERANCE,
  type TaskContext,
} from '../task.js';
import { type BoxLayout, hasNormalizedCoordinates } from './find-boxes.js';

/** Where a model keeps its instance masks. */
export interface InstanceMaskLayout {
  /** The name of the output that holds the planes. Its last two axes are the height and width. */
  output: string;
  /** Whether the planes hold probabilities, and not logits. */
  areProbabilities: boolean;
  /** The columns that hold each row's weights for the prototype planes. Absent if each row has its own plane. */
  coefficients?: OutputColumn[];
  /** The input image's height and width, in the units of the boxes. */
  imageSize: readonly number[];
}

/** The intersection over union (IoU) from which two masks agree. */
const MIN_MASK_IOU = 0.75;
/** The probability above which a pixel belongs to the object. */
const MASK_THRESHOLD = 0.5;
/** The input pixels per prototype pixel in Ultralytics models. It gives the image size where that is not known. */
const DEFAULT_PROTOTYPE_STRIDE = 4;

/**
 * Finds an output of mask planes, and the boxes that belong to it. `findBoxes` searches the other outputs for rows that end in
 * the given number of extra columns.
 */
export function findInstanceMaskLayout(
  { examples, metadata }: TaskContext,
  findBoxes: (trailingColumnCount: number, examples: readonly ExampleOutputs[]) => BoxLayout | undefined,
): (BoxLayout & { masks: InstanceMaskLayout }) | undefined {
  for (const [output, { dims, isInteger }] of Object.entries(examples[0])) {
    if (isInteger || dims.length !== 4) continue;
    const planeCount = dims[1];
    const otherOutputs = examples.map(({ [output]: _planes, ...others }) => others);
    const boxesWithCoefficients = findBoxes(planeCount, otherOutputs);
    const boxes = boxesWithCoefficients ?? findBoxes(0, otherOutputs);
    if (!boxes) continue;
    const hasPlanePerRow = (example: ExampleOutputs): boolean =>
      product(example[output].dims.slice(0, 2)) === createColumnReader(example, boxes.boxColumns).rowCount;
    if (!boxesWithCoefficients && !examples.every(hasPlanePerRow)) continue;

    // If no config states the image size, it is estimated from the planes' size and from the boxes' largest x or y.
    const largestCoordinate = Math.max(boxes.boxColumns[0].high, boxes.boxColumns[1].high);
    const estimatedSize = dims.slice(2).map((side) => Math.max(largestCoordinate, DEFAULT_PROTOTYPE_STRIDE * side));
    const masks = {
      output,
      imageSize: hasNormalizedCoordinates(boxes.boxColumns) ? [1, 1] : (metadata.imageSize ?? estimatedSize),
      coefficients: boxesWithCoefficients?.otherColumns.slice(-planeCount),
      areProbabilities: !boxesWithCoefficients && isOutputInUnitRange(examples, output),
    };
    return { ...boxes, masks };
  }
  return undefined;
}

/** Returns the indices of the pixels that make up a row's mask: its whole plane, or the prototype pixels inside its box. */
function listMaskPixels(
  { dims }: OutputTensor,
  { coefficients, imageSize: [imageHeight, imageWidth] }: InstanceMaskLayout,
  corners: readonly number[],
): number[] {
  const [height, width] = dims.slice(2);
  if (!coefficients) return [...Array(height * width).keys()];
  const left = (corners[0] * width) / imageWidth;
  const top = (corners[1] * height) / imageHeight;
  const right = (corners[2] * width) / imageWidth;
  const bottom = (corners[3] * height) / imageHeight;
  const pixels: number[] = [];
  for (let y = Math.max(0, Math.floor(top)); y < Math.min(height, bottom); y++)
    for (let x = Math.max(0, Math.floor(left)); x < Math.min(width, right); x++) pixels.push(y * width + x);
  return pixels;
}

/** Returns the probability that each of these pixels belongs to one row's object. */
function computeMaskProbabilities(
  example: ExampleOutputs,
  layout: InstanceMaskLayout,
  row: number,
  pixels: readonly number[],
): number[] {
  const { dims, values } = example[layout.output];
  const planeSize = dims[2] * dims[3];
  if (!layout.coefficients) {
    const planeValues = pixels.map((pixel) => values[row * planeSize + pixel]);
    return layout.areProbabilities ? planeValues : planeValues.map(sigmoid);
  }
  const coefficients = createColumnReader(example, layout.coefficients);
  const weights = layout.coefficients.map((_, plane) => coefficients.at(row, plane));
  return pixels.map((pixel) =>
    sigmoid(weights.reduce((logit, weight, plane) => logit + weight * values[plane * planeSize + pixel], 0)),
  );
}

/** One row of one model's outputs. */
interface Instance {
  example: ExampleOutputs;
  row: number;
}

/**
 * Returns whether two models give an object the same mask. `detected` is the object in one model's outputs, where its box is
 * `corners` (left, top, right, bottom), and `other` is the row of the other model's outputs that it is compared with.
 */
export function isMaskPreserved(
  layout: InstanceMaskLayout,
  corners: readonly number[],
  detected: Instance,
  other: Instance,
): boolean {
  const pixels = listMaskPixels(detected.example[layout.output], layout, corners);
  const mask = computeMaskProbabilities(detected.example, layout, detected.row, pixels);
  const otherMask = computeMaskProbabilities(other.example, layout, other.row, pixels);
  const union = [...mask.keys()].filter((i) => mask[i] > MASK_THRESHOLD || otherMask[i] > MASK_THRESHOLD);
  // A pixel also counts as shared if the two probabilities are as close as two detection scores must be, though on
  // different sides of the threshold. Otherwise a few edge pixels would fail a small mask.
  const intersection = union.filter(
    (i) => Math.min(mask[i], otherMask[i]) > MASK_THRESHOLD || Math.abs(mask[i] - otherMask[i]) < SCORE_TOLERANCE,
  );
  return intersection.length >= MIN_MASK_IOU * union.length;
}

/**
 * Draws the masks of all objects into one class map, with earlier objects on top. A pixel holds its object's label + 1,
 * or 0 for the background. Returns undefined for planes of probabilities, because each such plane may cover only its
 * box, as in Mask R-CNN.
 */
export function renderInstanceMasks(
  example: ExampleOutputs,
  layout: InstanceMaskLayout,
  objects: readonly (Box & { row: number })[],
): Mask | undefined {
  if (layout.areProbabilities) return undefined;
  const [height, width] = example[layout.output].dims.slice(2);
  const classes = new Int32Array(height * width);
  for (const { row, corners, label } of objects.toReversed()) {
    const pixels = listMaskPixels(example[layout.output], layout, corners);
    for (const [i, probability] of computeMaskProbabilities(example, layout, row, pixels).entries())
      if (probability > MASK_THRESHOLD) classes[pixels[i]] = label + 1;
  }
  return { classes, height, width };
}
