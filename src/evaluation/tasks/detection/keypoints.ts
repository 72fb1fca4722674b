/**
 * The `keypoints` task: pose estimation and landmarks. A pose agrees if the candidate (the quantized model) has each
 * visible keypoint of the reference (FP32) within a tolerance that scales with the object's size. `KeypointLayout`
 * lists the known output formats.
 *
 * A *head* is the outputs that hold one set of predictions, and its *layout* says how to decode them. An *example* is
 * one model's outputs for one image. A detector's output is viewed as a table with one *row* for each possible object.
 * `isTaskKnown` means that a flag, a config, a name or an operator indicates the task. Without that, the task is
 * guessed from shapes and values.
 */

import { sum } from '../../../common/math.js';
import { takesTokens } from '../../../data/text/texts.js';
import { argmax, computeColumnStats, guessFeatureAxis, isInUnitRange, TableView } from '../columns.js';
import type { ExampleOutputs, FoundHead, HeadEvaluator, OutputSlice, Point, Task, TaskContext } from '../task.js';
import { countAgreements } from '../task.js';
import { isTiedWithBest } from '../ties.js';
import { createDetectionEvaluator, type DetectionLayout, toDetectionHeads } from './detections.js';
import { findBoxLayout } from './find-boxes.js';
import { isPosePreserved, isSameKeypointPosition, isVisible, type Keypoint, readKeypoints } from './pose.js';

/** A detector whose rows each hold a box, its scores and its keypoints, as in YOLO-pose. */
export interface DetectorRowsLayout {
  format: 'detector rows';
  /** Which columns of a row hold the box, the scores and the keypoints. */
  rows: DetectionLayout;
}

/** One heat map for each keypoint, whose peak is the keypoint's position. */
export interface HeatMapLayout {
  format: 'heat maps';
  output: string;
  /** The axis of the keypoints, as a negative number. */
  axis?: number;
}

/** SimCC, as in RTMPose: for each keypoint, one output scores the x positions and a second scores the y positions. */
export interface SimccLayout {
  format: 'simcc';
  outputs: string[];
}

/** The regressed coordinates of one object's keypoints. */
export interface CoordinatesLayout {
  format: 'coordinates';
  output: string;
  /** The values per keypoint: x, y and perhaps a third. */
  valuesPerKeypoint: number;
  /** Whether the third value is a depth, and not a visibility score. */
  hasDepth: boolean;
}

type KeypointLayout = DetectorRowsLayout | HeatMapLayout | SimccLayout | CoordinatesLayout;

/** The shape of a COCO person: 17 keypoints, each with x, y and a visibility score. */
const COCO_POSE_SHAPE = [17, 3];
/** The position of the visibility score among a keypoint's values. */
const VISIBILITY_OFFSET = 2;
/**
 * The fraction of the input crop that the object is assumed to cover, in a model that estimates a single pose. The
 * tolerance for a keypoint's position scales with this area.
 */
const OBJECT_AREA_FRACTION = 0.5;
/** A keypoint is visible if its peak is at least this fraction of the highest peak of any keypoint in the image. */
const MIN_VISIBLE_PEAK_FRACTION = 0.3;
/** The fewest positions along one side in a SimCC output, which has at least one for each pixel. */
const MIN_SIMCC_BINS = 32;

/** Returns the number of keypoints and the values per keypoint: from the config, or from the columns beyond a box and its scores. */
function inferPoseShape({ examples, metadata }: TaskContext): readonly number[] {
  if (metadata.keypointShape) return metadata.keypointShape;
  const boxes = findBoxLayout(examples, { trailingColumnCount: 0, classCount: metadata.classes?.length });
  const spareColumnCount = boxes?.otherColumns.length ?? 0;
  if (!spareColumnCount) return COCO_POSE_SHAPE;
  const valuesPerKeypoint = spareColumnCount % 3 === 0 ? 3 : 2;
  return [spareColumnCount / valuesPerKeypoint, valuesPerKeypoint];
}

/** Finds detector rows that end in keypoints. */
function findPoseRows(context: TaskContext): DetectionLayout | undefined {
  const [keypointCount, valuesPerKeypoint] = inferPoseShape(context);
  if (!Number.isInteger(keypointCount)) return undefined;
  const trailingColumnCount = keypointCount * valuesPerKeypoint;
  const boxes = findBoxLayout(context.examples, {
    trailingColumnCount,
    classCount: context.metadata.classes?.length,
  });
  if (!boxes) return undefined;
  const columns = boxes.otherColumns.slice(-trailingColumnCount);
  const visibilityColumns = columns.filter((_, index) => index % valuesPerKeypoint === VISIBILITY_OFFSET);
  const scoresAreLogits = valuesPerKeypoint > 2 && !visibilityColumns.every(isInUnitRange);
  return { ...boxes, keypoints: { columns, valuesPerKeypoint, scoresAreLogits } };
}

/** Returns whether the keypoint columns repeat the pattern of two coordinates and one probability, at least twice. */
function looksLikePose({ keypoints }: DetectionLayout): boolean {
  const columns = keypoints?.valuesPerKeypoint === 3 ? keypoints.columns : [];
  return (
    columns.length > 3 && columns.every((column, index) => isInUnitRange(column) === (index % 3 === VISIBILITY_OFFSET))
  );
}

/** Matches exactly two outputs of shape [1, keypoints, positions]. */
function findSimccHeads({ examples, isTaskKnown }: TaskContext): FoundHead<KeypointLayout>[] {
  const outputs = Object.keys(examples[0]);
  const shapes = outputs.map((name) => examples[0][name].dims);
  const shapesFit =
    shapes.length === 2 &&
    shapes.every((dims) => dims.length === 3 && dims[1] === shapes[0][1] && dims[2] >= MIN_SIMCC_BINS);
  if (!shapesFit) return [];
  // If the task is only guessed, there must also be at least twice as many positions as keypoints.
  if (!isTaskKnown && shapes.some(([, keypointCount, binCount]) => binCount < 2 * keypointCount)) return [];
  const outputSlices = outputs.map((output) => ({ output, role: 'keypoint scores along one axis' }));
  return [{ layout: { format: 'simcc', outputs }, outputSlices }];
}

/** Interprets one output as the heat maps or the coordinates of a single object. */
function inferSingleObjectLayout(
  { examples }: TaskContext,
  output: string,
): HeatMapLayout | CoordinatesLayout | undefined {
  const tensor = examples[0][output];
  const lastSize = tensor.dims.at(-1) ?? 0;
  if (tensor.dims.length === 4 && lastSize > 3) return { format: 'heat maps', output, axis: guessFeatureAxis(tensor) };
  const { length } = tensor.values;
  const valuesPerKeypoint = lastSize === 3 || length % 2 === 1 ? 3 : 2;
  if (tensor.isInteger || length < 2 * valuesPerKeypoint || length % valuesPerKeypoint !== 0) return undefined;
  // A third value that is not a probability is taken for a depth.
  const hasScores =
    valuesPerKeypoint === 3 && computeColumnStats(examples, output, -1).slice(VISIBILITY_OFFSET).every(isInUnitRange);
  return { format: 'coordinates', output, valuesPerKeypoint, hasDepth: lastSize === 3 && !hasScores };
}

/** Scores over positions: over the whole image for heat maps, or along one axis for SimCC. */
interface PositionScores {
  /** For each keypoint, its score at each position. */
  scores: Float32Array[];
  /** Converts a position's index to fractions of the image's size. For SimCC, the other axis's coordinate is 0. */
  toPoint(index: number): Point;
}

/** Returns one entry for heat maps, and two for SimCC: x, and then y. */
function readPositionScores(example: ExampleOutputs, layout: HeatMapLayout | SimccLayout): PositionScores[] {
  if (layout.format === 'simcc') {
    return layout.outputs.map((name, outputIndex) => {
      const { dims, values } = example[name];
      const [, keypointCount, binCount] = dims;
      const scores = Array.from({ length: keypointCount }, (_, keypoint) =>
        values.subarray(keypoint * binCount, (keypoint + 1) * binCount),
      );
      const toPoint = (index: number): Point => {
        const binCenter = (index + 0.5) / binCount;
        return outputIndex === 0 ? [binCenter, 0] : [0, binCenter];
      };
      return { scores, toPoint };
    });
  }
  const tensor = example[layout.output];
  const pixels = new TableView(tensor, layout.axis);
  const width = tensor.dims.at(layout.axis === -1 ? -2 : -1) ?? 1;
  const height = pixels.rowCount / width;
  const readHeatMap = (keypoint: number): Float32Array =>
    new Float32Array(pixels.rowCount).map((_, pixel) => pixels.at(pixel, keypoint));
  const scores = Array.from({ length: pixels.columnCount }, (_, keypoint) => readHeatMap(keypoint));
  const toPoint = (index: number): Point => [
    ((index % width) + 0.5) / width,
    (Math.floor(index / width) + 0.5) / height,
  ];
  return [{ scores, toPoint }];
}

/** Returns the indices of the keypoints that have a clear peak. If no peak is positive, all keypoints count. */
function listVisibleKeypoints({ scores }: PositionScores): number[] {
  const peaks = scores.map((keypointScores) => keypointScores[argmax(keypointScores)]);
  const highest = Math.max(...peaks);
  return [...peaks.keys()].filter((keypoint) => highest <= 0 || peaks[keypoint] >= MIN_VISIBLE_PEAK_FRACTION * highest);
}

/** Returns whether each visible peak of the reference is still there in the candidate, nearby or at a tied position. */
function arePeaksPreserved(reference: PositionScores, candidate: PositionScores): boolean {
  const visibleInCandidate = new Set(listVisibleKeypoints(candidate));
  return listVisibleKeypoints(reference).every((keypoint) => {
    const referenceScores = reference.scores[keypoint];
    const candidateScores = candidate.scores[keypoint];
    const referencePeak = argmax(referenceScores);
    const candidatePeak = argmax(candidateScores);
    const hasVanished =
      !visibleInCandidate.has(keypoint) && candidateScores[candidatePeak] < referenceScores[referencePeak] / 2;
    const isNearby = isSameKeypointPosition(
      reference.toPoint(referencePeak),
      candidate.toPoint(candidatePeak),
      OBJECT_AREA_FRACTION,
    );
    return !hasVanished && (isNearby || isTiedWithBest(referenceScores, candidatePeak));
  });
}

function createPeakEvaluator(layout: HeatMapLayout | SimccLayout): HeadEvaluator {
  return {
    evaluate(reference, candidate) {
      const candidateScores = readPositionScores(candidate, layout);
      const agrees = readPositionScores(reference, layout).every((referenceScores, i) =>
        arePeaksPreserved(referenceScores, candidateScores[i]),
      );
      return countAgreements([agrees]);
    },
    visualize(example) {
      const allScores = readPositionScores(example, layout);
      const locate = (keypoint: number): Point => {
        // SimCC gives [x, 0] and [0, y], which add up to the position.
        const peaks = allScores.map(({ scores, toPoint }) => toPoint(argmax(scores[keypoint])));
        return [sum(peaks.map(([x]) => x)), sum(peaks.map(([, y]) => y))];
      };
      return { points: listVisibleKeypoints(allScores[0]).map(locate) };
    },
  };
}

/** Returns the area of the smallest upright box around the keypoints. */
function computeBoundingArea(pose: readonly Keypoint[]): number {
  const extent = (coordinates: number[]): number => Math.max(...coordinates) - Math.min(...coordinates);
  return extent(pose.map(({ position: [x] }) => x)) * extent(pose.map(({ position: [, y] }) => y));
}

function createCoordinatesEvaluator({ output, valuesPerKeypoint, hasDepth }: CoordinatesLayout): HeadEvaluator {
  const scoresAreLogits = false;
  const readPose = (example: ExampleOutputs): Keypoint[] => {
    const { values } = example[output];
    const pose = readKeypoints(
      (index) => values[index],
      Math.floor(values.length / valuesPerKeypoint),
      valuesPerKeypoint,
      scoresAreLogits,
    );
    // A depth says nothing about visibility, so every keypoint then counts as visible.
    return hasDepth ? pose.map((keypoint) => ({ ...keypoint, score: 1 })) : pose;
  };
  return {
    evaluate(reference, candidate) {
      const referencePose = readPose(reference);
      const candidatePose = readPose(candidate);
      if (![...referencePose, ...candidatePose].some(isVisible)) return countAgreements([]);
      const area = computeBoundingArea(referencePose);
      return countAgreements([
        isPosePreserved(referencePose, candidatePose, area) && isPosePreserved(candidatePose, referencePose, area),
      ]);
    },
    visualize: (example) => ({
      points: readPose(example)
        .filter(isVisible)
        .map(({ position }) => position),
    }),
  };
}

/** Returns the values that the metric reads. It ignores depths, so those are left to be evaluated by their SQNR. */
function toOutputSlice(layout: HeatMapLayout | CoordinatesLayout): OutputSlice {
  const { output } = layout;
  if (layout.format === 'heat maps') return { output, role: 'heat maps' };
  return layout.hasDepth ? { output, role: 'keypoints', axis: -1, columns: [0, 1] } : { output, role: 'keypoints' };
}

export const keypointsTask: Task<KeypointLayout> = {
  findHeads(context) {
    const simccHeads = takesTokens(context.graph.inputs) ? [] : findSimccHeads(context);
    if (simccHeads.length) return simccHeads;
    const rows = findPoseRows(context);
    if (rows && (context.isTaskKnown || looksLikePose(rows)))
      return toDetectionHeads(rows).map(({ outputSlices }) => ({
        layout: { format: 'detector rows', rows },
        outputSlices,
      }));
    // Heat maps and coordinates are too generic to be guessed.
    if (!context.isTaskKnown) return [];
    return Object.keys(context.examples[0]).flatMap((output) => {
      const layout = inferSingleObjectLayout(context, output);
      return layout ? [{ layout, outputSlices: [toOutputSlice(layout)] }] : [];
    });
  },
  createEvaluator(layout) {
    if (layout.format === 'detector rows') return createDetectionEvaluator(layout.rows);
    return layout.format === 'coordinates' ? createCoordinatesEvaluator(layout) : createPeakEvaluator(layout);
  },
};
