import { product } from '../../../ir/graph/tensor.js';
import { type ColumnStats, createColumnReader, holdsProbabilities, sigmoid } from '../columns.js';
import { type Box, type Example, type Mask, type OutputTensor, SCORE_TOLERANCE, type TaskContext } from '../task.js';
import type { BoxLayout } from './find-boxes.js';

/** Where the masks of a detector's rows lie. */
export interface InstanceMaskLayout {
  /** Planes of logits, or of probabilities where `areProbabilities`. */
  output: string;
  areProbabilities: boolean;
  /** The weights by which a row mixes the planes, as Ultralytics has it. Without them, each row has a plane. */
  coefficients?: ColumnStats[];
  /** The picture's height and width, in the units of the boxes. */
  size: readonly number[];
}

/** The other model has a mask too if the two overlap this much. */
const SAME_MASK = 0.75;
/** Ultralytics' prototypes have a quarter of the picture's side. */
const USUAL_STRIDE = 4;

export function findInstanceMaskLayout(
  { examples, facts }: TaskContext,
  findRows: (trailingColumns: number, examples: readonly Example[]) => BoxLayout | undefined,
): (BoxLayout & { masks: InstanceMaskLayout }) | undefined {
  for (const [output, { dims, integer }] of Object.entries(examples[0])) {
    if (integer || dims.length !== 4) continue;
    const others = examples.map(({ [output]: _, ...otherColumns }) => otherColumns);
    const mixed = findRows(dims[1], others);
    const rows = mixed ?? findRows(0, others);
    if (!rows) continue;
    const hasPlanes = (example: Example): boolean =>
      product(example[output].dims.slice(0, 2)) === createColumnReader(example, rows.box).count;
    if (!mixed && !examples.every(hasPlanes)) continue;
    const inShares = rows.box.every(({ high }) => high < 2);
    const reach = Math.max(rows.box[0].high, rows.box[1].high);
    const size = inShares ? [1, 1] : (facts.size ?? dims.slice(2).map((side) => Math.max(reach, USUAL_STRIDE * side)));
    const coefficients = mixed?.otherColumns.slice(-dims[1]);
    return {
      ...rows,
      masks: { output, size, coefficients, areProbabilities: !mixed && holdsProbabilities(examples, output) },
    };
  }
  return undefined;
}

/** The pixels that a mask is read at: all of its plane, or those in the box where it is mixed. */
function pixelsOf(
  { dims }: OutputTensor,
  { coefficients, size }: InstanceMaskLayout,
  corners: readonly number[],
): number[] {
  const [height, width] = dims.slice(2);
  if (!coefficients) return [...Array(height * width).keys()];
  const [left, top, right, bottom] = corners.map((corner, side) =>
    side % 2 ? (corner * height) / size[0] : (corner * width) / size[1],
  );
  const pixels: number[] = [];
  for (let y = Math.max(0, Math.floor(top)); y < Math.min(height, bottom); y++)
    for (let x = Math.max(0, Math.floor(left)); x < Math.min(width, right); x++) pixels.push(y * width + x);
  return pixels;
}

/** How sure one row is that each of these pixels is its object's. */
function maskAt(example: Example, layout: InstanceMaskLayout, row: number, pixels: readonly number[]): number[] {
  const { dims, values } = example[layout.output];
  const area = dims[2] * dims[3];
  if (!layout.coefficients)
    return pixels.map((pixel) =>
      layout.areProbabilities ? values[row * area + pixel] : sigmoid(values[row * area + pixel]),
    );
  const { at } = createColumnReader(example, layout.coefficients);
  const weights = layout.coefficients.map((_, plane) => at(row, plane));
  return pixels.map((pixel) =>
    sigmoid(weights.reduce((total, weight, plane) => total + weight * values[plane * area + pixel], 0)),
  );
}

interface Instance {
  example: Example;
  row: number;
}

export function isMaskPreserved(
  layout: InstanceMaskLayout,
  corners: readonly number[],
  ours: Instance,
  theirs: Instance,
): boolean {
  const pixels = pixelsOf(ours.example[layout.output], layout, corners);
  const [a, b] = [ours, theirs].map(({ example, row }) => maskAt(example, layout, row, pixels));
  const either = [...a.keys()].filter((at) => a[at] > 0.5 || b[at] > 0.5);
  // A small mask has few pixels, and one on its edge must not decide.
  const shared = either.filter((at) => Math.min(a[at], b[at]) > 0.5 || Math.abs(a[at] - b[at]) < SCORE_TOLERANCE);
  return shared.length >= SAME_MASK * either.length;
}

/** All the objects' masks in one, if they cover the picture. A plane for each row may be a crop of its box instead. */
export function renderInstanceMasks(
  example: Example,
  layout: InstanceMaskLayout,
  objects: readonly (Box & { row: number })[],
): Mask | undefined {
  if (layout.areProbabilities) return undefined;
  const [height, width] = example[layout.output].dims.slice(2);
  const classes = new Int32Array(height * width);
  for (const { row, corners, label } of objects.toReversed()) {
    const pixels = pixelsOf(example[layout.output], layout, corners);
    for (const [at, sureness] of maskAt(example, layout, row, pixels).entries())
      if (sureness > 0.5) classes[pixels[at]] = label + 1;
  }
  return { classes, height, width };
}
