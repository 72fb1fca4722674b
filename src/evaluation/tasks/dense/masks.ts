import { findImageAxes } from '../../../data/images/preprocessing.js';
import { allNumbers } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { product } from '../../../ir/graph/tensor.js';
import { computeColumnStats, guessFeatureAxis, isProbability, RowView, sumToOne } from '../columns.js';
import { looksLikeHeatMap } from '../detection/raw-heads.js';
import { findOutputActivation } from '../output-activation.js';
import { matchEachOutput, type OutputTensor, type Task, type TaskContext } from '../task.js';

/** Pixel values do not fall this low, normalized or not. */
const LOGIT_FLOOR = -4;
const MOST_CLASSES = 256;
const LEAST_PIXELS = 64;

export interface SegmentationLayout {
  output: string;
  /** How a pixel's class is read: as it stands, against a threshold, or as the top along an axis. */
  decoding: 'index' | { threshold: number } | { axis?: number };
}

const LEAST_SIDE = 4;
/** How far a mask's proportions may be from its picture's, or from a square where that has no fixed size. */
const PROPORTIONS = { known: 2, open: 24 };

/** A guess needs a picture among the inputs, and an output that is laid out as that picture is. */
function coversPicture({ inputs }: Graph, { dims }: OutputTensor, axis: number | undefined): boolean {
  const [height, width] = axis === -1 ? dims.slice(-3) : dims.slice(-2);
  const picture = inputs.find((input) => findImageAxes(input));
  if (Math.min(height, width) < LEAST_SIDE || (inputs.length > 0 && !picture)) return false;
  const sides = picture?.declared?.dims?.slice(findImageAxes(picture)?.sizeAt).slice(0, 2);
  const [shape, slack] = allNumbers(sides) ? [sides[0] / sides[1], PROPORTIONS.known] : [1, PROPORTIONS.open];
  return Math.abs(Math.log(height / width / shape)) <= Math.log(slack);
}

function readingOf(
  { graph, examples, hasEvidence, facts }: TaskContext,
  name: string,
  first: OutputTensor,
): SegmentationLayout['decoding'] | undefined {
  const { dims, integer } = first;
  if (dims.length < 3 || product(dims) < LEAST_PIXELS) return undefined;
  if (integer) return 'index';
  if (facts.hasIndependentMasks) return { threshold: 0 };
  // Maps of several sizes are the levels of a detection head.
  const isOtherLevel = (other: OutputTensor): boolean =>
    other.dims.length > 3 && other.dims[1] === dims[1] && String(other.dims) !== String(dims);
  if (!hasEvidence && Object.values(examples[0]).some(isOtherLevel)) return undefined;
  const axis = dims.length > 3 ? guessFeatureAxis(first) : undefined;
  if (new RowView(first, axis).width > MOST_CLASSES || (!hasEvidence && !coversPicture(graph, first, axis)))
    return undefined;
  const columns = computeColumnStats(examples, name, axis);
  const bounded = columns.every(isProbability);
  const logits = columns.some(({ low }) => low < LOGIT_FLOOR) && columns.every(({ high }) => high < 100);
  if (columns.length === 1) {
    const isMap = dims.filter((size) => size > 4).length > 1;
    const isMask =
      isMap &&
      (bounded ? ['Sigmoid', 'Softmax'].includes(findOutputActivation(graph, name)) : logits && dims.length > 3);
    return isMask || hasEvidence ? { threshold: bounded ? 0.5 : 0 } : undefined;
  }
  const signed = columns.some(({ low }) => low < 0) && !columns.some(isProbability) && !columns.every(looksLikeHeatMap);
  const isMask = sumToOne(columns) || (columns.length === 3 ? logits : signed);
  return columns.length && (isMask || hasEvidence) ? { axis } : undefined;
}

function classesIn(output: OutputTensor, decoding: SegmentationLayout['decoding']): Int32Array {
  if (decoding === 'index') return Int32Array.from(output.values);
  if (!('threshold' in decoding)) return new RowView(output, decoding.axis).argmaxPerRow();
  const classes = new Int32Array(output.values.length);
  for (let i = 0; i < classes.length; i++) classes[i] = Number(output.values[i] > decoding.threshold);
  return classes;
}

/** Intersection over union, of all that is not class 0. */
export const masksTask: Task<SegmentationLayout> = {
  findHeads: matchEachOutput('mask', (clues, name, first) => {
    const decoding = readingOf(clues, name, first);
    return decoding && { decoding };
  }),
  createEvaluator: ({ output, decoding }) => ({
    evaluate(want, got) {
      const [a, b] = [want, got].map((example) => classesIn(example[output], decoding));
      const verdict = { agreed: 0, compared: 0 };
      for (let i = 0; i < a.length; i++) {
        if (!a[i] && !b[i]) continue;
        verdict.compared++;
        if (a[i] === b[i]) verdict.agreed++;
      }
      return verdict;
    },
    aggregate: (verdicts) => ({ count: verdicts.filter(({ compared }) => compared).length }),
    visualize(example) {
      const { dims } = example[output];
      const classes = classesIn(example[output], decoding);
      const width = dims[dims.length - (dims.length > 3 && guessFeatureAxis(example[output]) === -1 ? 2 : 1)];
      return { mask: { classes, width, height: classes.length / width } };
    },
  }),
};
