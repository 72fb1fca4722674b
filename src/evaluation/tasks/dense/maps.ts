import { dotProduct } from '../../../common/math.js';
import { findImageAxes } from '../../../data/images/preprocessing.js';
import { takesTokens } from '../../../data/text/texts.js';
import { computeColumnStats, guessFeatureAxis, holdsProbabilities, RowView } from '../columns.js';
import { type ExampleResult, matchEachOutput, type OutputTensor, type Task, type TaskContext } from '../task.js';
import { toDisplayImage } from './images.js';

export interface DenseMapLayout {
  output: string;
  /** Where a pixel has several components, as a flow has. */
  axis?: number;
  low: number;
  high: number;
}

/** The error that a pixel may have, as a share of its size. */
const WITHIN = 0.05;
/** A pixel near zero is held to this share of the map's typical size instead. */
const FLOOR = 0.25;
const LEAST_SIDE = 8;
/** Neighbouring pixels of a map differ by under this share of its variance. Rows of classes or features do not. */
const SMOOTH = 0.1;

function isSmooth({ dims, values }: OutputTensor): boolean {
  const mean = values.reduce((a, b) => a + b, 0) / values.length;
  const variance = values.reduce((total, value) => total + (value - mean) ** 2, 0);
  const change = (step: number): number =>
    values.subarray(step).reduce((total, value, i) => total + ((i + 1) % dims[2] ? (value - values[i]) ** 2 : 0), 0);
  return Math.max(change(1), change(dims[2])) < SMOOTH * variance;
}

/** The two logits of a mask rise as each other falls. The components of a flow do not. */
function areRivals(output: OutputTensor, axis: number): boolean {
  const rows = new RowView(output, axis);
  const [a, b] = [0, 1].map((column) => {
    const plane = new Float64Array(rows.count).map((_, row) => rows.at(row, column));
    const mean = plane.reduce((x, y) => x + y, 0) / rows.count;
    return plane.map((value) => value - mean);
  });
  const dot = (x: Float64Array, y: Float64Array): number => dotProduct(x, 0, y, 0, rows.count);
  return dot(a, b) <= -0.5 * Math.sqrt(dot(a, a) * dot(b, b));
}

function looksLikeMap({ graph, examples }: TaskContext, name: string, axis: number | undefined): boolean {
  const outputs = examples.map((example) => example[name]);
  const most = (holds: (output: OutputTensor) => boolean): boolean => 2 * outputs.filter(holds).length > outputs.length;
  const { dims } = outputs[0];
  if (dims.filter((size) => size >= LEAST_SIDE).length < 2 || holdsProbabilities(examples, name)) return false;
  if (axis === undefined) return !takesTokens(graph.inputs) && most(isSmooth);
  if (dims.at(axis) === 2) return !most((output) => areRivals(output, axis));
  // One channel from a grey picture is a picture again, and one that falls far below zero is a mask's logits.
  const fromColour = graph.inputs.some((input) => findImageAxes(input)?.channels === 3);
  return dims.at(axis) === 1 && fromColour && computeColumnStats(examples, name)[0].low >= 0;
}

function judge(want: OutputTensor, got: OutputTensor, axis: number | undefined): ExampleResult {
  const [ours, theirs] = [want, got].map((output) => new RowView(output, axis));
  const meanSquare = want.values.reduce((total, value) => total + value * value, 0) / ours.count;
  let agreed = 0;
  for (let pixel = 0; pixel < Math.min(ours.count, theirs.count); pixel++) {
    let size = 0;
    let error = 0;
    for (let c = 0; c < ours.width; c++) {
      size += ours.at(pixel, c) ** 2;
      error += (ours.at(pixel, c) - theirs.at(pixel, c)) ** 2;
    }
    if (error <= WITHIN ** 2 * Math.max(size, FLOOR ** 2 * meanSquare)) agreed++;
  }
  return { agreed, compared: ours.count };
}

/** A quantity at each pixel, such as depth, disparity or flow: the share of the pixels within a small relative error. */
export const mapsTask: Task<DenseMapLayout> = {
  findHeads: matchEachOutput('map', (clues, name, first) => {
    if (first.integer || first.dims.length < (clues.hasEvidence ? 2 : 3)) return undefined;
    const axis = first.dims.length > 3 ? guessFeatureAxis(first) : undefined;
    if (!clues.hasEvidence && !looksLikeMap(clues, name, axis)) return undefined;
    const [{ low, high }] = computeColumnStats(clues.examples, name);
    return { axis, low, high };
  }),
  createEvaluator: ({ output, axis, low, high }) => ({
    evaluate: (want, got) => judge(want[output], got[output], axis),
    aggregate: (verdicts) => ({ count: verdicts.filter(({ compared }) => compared).length }),
    visualize: (example) => ({ image: toDisplayImage(example[output], low, high - low || 1) }),
  }),
};
