import { sum } from '../../../common/math.js';
import { takesTokens } from '../../../data/text/texts.js';
import { argmax, computeColumnStats, guessFeatureAxis, isProbability, RowView } from '../columns.js';
import type { Example, HeadEvaluator, HeadMatch, OutputField, Point, Task, TaskContext } from '../task.js';
import { countAgreements } from '../task.js';
import { isTiedWithBest } from '../ties.js';
import { createDetectionEvaluator, type DetectionLayout, toDetectionMatches } from './detections.js';
import { findBoxLayout } from './find-boxes.js';
import { isPosePreserved, isVisible, isWithinTolerance, type Keypoint, readKeypoints } from './pose.js';

type KeypointLayout =
  | { form: 'rows'; rows: DetectionLayout }
  /** A map for each point, whose peak is its place. */
  | { form: 'heat maps'; output: string; axis?: number }
  /** For each point, scores along the width and along the height. */
  | { form: 'simcc'; outputs: string[] }
  /** The points of one object, as they are. */
  | { form: 'places'; output: string; stride: number; depths: boolean };

/** COCO's people. */
const USUAL_SHAPE = [17, 3];
/** Of the crop that a model of one pose sees, its object covers about this share. */
const OBJECT_SHARE = 0.5;
/** A peak this far below the example's highest marks a point that cannot be seen. */
const FAINT = 0.3;
/** SimCC has at least one score for each pixel of a side. */
const LEAST_SIDE = 32;

function inRows({ examples, facts }: TaskContext): DetectionLayout | undefined {
  const classes = facts.classes?.length;
  const otherColumns = facts.keypoints
    ? 0
    : (findBoxLayout(examples, { trailingColumns: 0, classes })?.otherColumns.length ?? 0);
  const [count, stride] =
    facts.keypoints ??
    (otherColumns ? [otherColumns / (otherColumns % 3 ? 2 : 3), otherColumns % 3 ? 2 : 3] : USUAL_SHAPE);
  const rows = Number.isInteger(count)
    ? findBoxLayout(examples, { trailingColumns: count * stride, classes })
    : undefined;
  if (!rows) return undefined;
  const columns = rows.otherColumns.slice(-count * stride);
  const logits = stride > 2 && !columns.every((column, index) => index % stride !== 2 || isProbability(column));
  return { ...rows, keypoints: { columns, stride, logits } };
}

/** Two places and then a score, again and again. */
function looksPosed({ keypoints }: DetectionLayout): boolean {
  const columns = keypoints?.stride === 3 ? keypoints.columns : [];
  return columns.length > 3 && columns.every((column, index) => isProbability(column) === (index % 3 === 2));
}

function asSimcc({ examples, hasEvidence }: TaskContext): HeadMatch<KeypointLayout>[] {
  const outputs = Object.keys(examples[0]);
  const shapes = outputs.map((name) => examples[0][name].dims);
  const fits =
    shapes.length === 2 &&
    shapes.every((dims) => dims.length === 3 && dims[1] === shapes[0][1] && dims[2] >= LEAST_SIDE);
  if (!fits || (!hasEvidence && shapes.some((dims) => dims[2] < 2 * dims[1]))) return [];
  const fields = outputs.map((output) => ({ output, role: 'keypoint scores along a side' }));
  return [{ layout: { form: 'simcc', outputs }, fields }];
}

function ofOneObject({ examples }: TaskContext, output: string): KeypointLayout | undefined {
  const first = examples[0][output];
  const last = first.dims.at(-1) ?? 0;
  if (first.dims.length === 4 && last > 3) return { form: 'heat maps', output, axis: guessFeatureAxis(first) };
  const stride = last === 3 || first.values.length % 2 ? 3 : 2;
  if (first.integer || first.values.length < 2 * stride || first.values.length % stride) return undefined;
  // A third number that is no probability may as well be a depth, so the point then counts as seen.
  const scored = stride === 3 && computeColumnStats(examples, output, -1).slice(2).every(isProbability);
  return { form: 'places', output, stride, depths: last === 3 && !scored };
}

/** Each point's scores at every place, and where a place lies as a share of the picture. */
interface Heat {
  scores: Float32Array[];
  placeOf(index: number): Point;
}

function heatsIn(example: Example, layout: Extract<KeypointLayout, { form: 'heat maps' | 'simcc' }>): Heat[] {
  if (layout.form === 'simcc') {
    return layout.outputs.map((name, side) => {
      const { dims, values } = example[name];
      const scores = Array.from({ length: dims[1] }, (_, point) =>
        values.subarray(point * dims[2], (point + 1) * dims[2]),
      );
      return { scores, placeOf: (index) => (side ? [0, (index + 0.5) / dims[2]] : [(index + 0.5) / dims[2], 0]) };
    });
  }
  const rows = new RowView(example[layout.output], layout.axis);
  const width = example[layout.output].dims.at(layout.axis === -1 ? -2 : -1) ?? 1;
  const scores = Array.from({ length: rows.width }, (_, point) =>
    new Float32Array(rows.count).map((_, cell) => rows.at(cell, point)),
  );
  const height = rows.count / width;
  return [{ scores, placeOf: (at) => [((at % width) + 0.5) / width, (Math.floor(at / width) + 0.5) / height] }];
}

function clearPoints({ scores }: Heat): number[] {
  const peaks = scores.map((own) => own[argmax(own)]);
  const highest = Math.max(...peaks);
  return [...peaks.keys()].filter((point) => highest <= 0 || peaks[point] >= FAINT * highest);
}

function keepsPeaks(ours: Heat, theirs: Heat): boolean {
  const seen = new Set(clearPoints(theirs));
  return clearPoints(ours).every((point) => {
    const [own, other] = [ours.scores[point], theirs.scores[point]];
    const [peak, otherPeak] = [argmax(own), argmax(other)];
    const lost = !seen.has(point) && other[otherPeak] < own[peak] / 2;
    const isNear = isWithinTolerance(ours.placeOf(peak), theirs.placeOf(otherPeak), OBJECT_SHARE);
    return !lost && (isNear || isTiedWithBest(own, otherPeak));
  });
}

function openHeats(layout: Parameters<typeof heatsIn>[1]): HeadEvaluator {
  return {
    evaluate(want, got) {
      const theirs = heatsIn(got, layout);
      return countAgreements([heatsIn(want, layout).every((heat, side) => keepsPeaks(heat, theirs[side]))]);
    },
    visualize(example) {
      const heats = heatsIn(example, layout);
      const along = (point: number, side: number): number =>
        sum(heats.map(({ scores, placeOf }) => placeOf(argmax(scores[point]))[side]));
      return { points: clearPoints(heats[0]).map((point) => [along(point, 0), along(point, 1)]) };
    },
  };
}

function openPlaces({ output, stride, depths }: Extract<KeypointLayout, { form: 'places' }>): HeadEvaluator {
  const poseIn = ({ [output]: { values } }: Example): Keypoint[] =>
    readKeypoints((index) => values[index], Math.floor(values.length / stride), stride, false).map((point) =>
      depths ? { ...point, score: 1 } : point,
    );
  const extentOf = (pose: readonly Keypoint[], side: number): number => {
    const all = pose.map(({ place }) => place[side]);
    return Math.max(...all) - Math.min(...all);
  };
  return {
    evaluate(want, got) {
      const [ours, theirs] = [want, got].map(poseIn);
      if (![...ours, ...theirs].some(isVisible)) return countAgreements([]);
      const area = extentOf(ours, 0) * extentOf(ours, 1);
      return countAgreements([isPosePreserved(ours, theirs, area) && isPosePreserved(theirs, ours, area)]);
    },
    visualize: (example) => ({
      points: poseIn(example)
        .filter(isVisible)
        .map(({ place }) => place),
    }),
  };
}

function placeFields(layout: KeypointLayout, output: string): OutputField[] {
  const hasDepths = layout.form === 'places' && layout.depths;
  const role = layout.form === 'heat maps' ? 'heat maps' : 'keypoints';
  return [{ output, role, ...(hasDepths && { axis: -1, columns: [0, 1] }) }];
}

/** A pose is kept if each of its visible points is, within a share of the object's size. */
export const keypointsTask: Task<KeypointLayout> = {
  findHeads(clues) {
    const simcc = takesTokens(clues.graph.inputs) ? [] : asSimcc(clues);
    if (simcc.length) return simcc;
    const rows = inRows(clues);
    if (rows && (clues.hasEvidence || looksPosed(rows)))
      return toDetectionMatches(rows).map(({ fields }) => ({ layout: { form: 'rows', rows }, fields }));
    if (!clues.hasEvidence) return [];
    return Object.keys(clues.examples[0]).flatMap((output) => {
      const layout = ofOneObject(clues, output);
      return layout ? [{ layout, fields: placeFields(layout, output) }] : [];
    });
  },
  createEvaluator(layout) {
    if (layout.form === 'rows') return createDetectionEvaluator(layout.rows);
    return layout.form === 'places' ? openPlaces(layout) : openHeats(layout);
  },
};
