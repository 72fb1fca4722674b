import { KenosisError } from '../../common/errors.js';
import { formatPercent } from '../../common/format.js';
import type { ImageRegion } from '../../data/images/resize.js';
import type { BoxLabels, Category } from '../../data/labels/box-labels.js';
import { createClassLookup } from '../../data/labels/class-names.js';
import type { OpenedData } from '../../data/open.js';
import type { DetectionMatcher, MetricAccumulator } from '../fidelity/metric-accumulator.js';
import { argmax } from '../tasks/columns.js';
import type { Box } from '../tasks/task.js';
import type { AccuracyMeasurement } from './accuracy.js';
import { CUSTOM_METRIC_REMEDY, createAccuracy } from './accuracy.js';
import { createMapCalculator, matchDetections } from './average-precision.js';
import { bootstrapDropInterval } from './paired-intervals.js';

/**
 * The mAP of the FP32 and the quantized model against the user's ground-truth boxes.
 *
 * A data set's category ids need not be the model's class indices: COCO's 80 categories have ids up to 90, which DETR
 * keeps and YOLO packs. So each plausible *numbering* is scored, and FP32's mAP decides which one is meant.
 */

/** The model's class index for each category id. */
type Numbering = ReadonlyMap<number, number>;

/** FP32's mAP50 is below this percentage only if the boxes, the classes or the preprocessing are misread. */
const MIN_PLAUSIBLE_MAP50 = 2;

/** Lists the distinct numberings: by class name, by position among the categories, by id, and by id counted from 1. */
function listNumberings(
  { categories, boxesBySample }: BoxLabels,
  classNames: readonly string[] | undefined,
): Numbering[] {
  const findClass = createClassLookup(classNames ?? []);
  const usedIds = new Set([...boxesBySample.values()].flatMap((boxes) => boxes.map(({ categoryId }) => categoryId)));
  const rules: ((category: Category, position: number) => number | undefined)[] = [
    ({ name }) => findClass(name ?? ''),
    (_, position) => position,
    ({ id }) => id,
    ({ id }) => (usedIds.has(0) ? undefined : id - 1),
  ];
  const numberings = rules.map((toClass) =>
    categories.flatMap((category, position): [number, number][] => {
      const label = toClass(category, position);
      return usedIds.has(category.id) && label !== undefined ? [[category.id, label]] : [];
    }),
  );
  const distinct = new Map(
    numberings.filter(({ length }) => length).map((entries) => [String(entries), new Map(entries)]),
  );
  return [...distinct.values()];
}

/** Converts a box from fractions of the model's input to fractions of the original image, and clips it to that image. */
function toImageCoordinates(box: Box, [height, width]: readonly number[], region: ImageRegion): Box {
  const corners = box.corners.map((fraction, index) =>
    index % 2 ? (fraction * height - region.top) / region.height : (fraction * width - region.left) / region.width,
  );
  return { ...box, corners: corners.map((fraction) => Math.min(1, Math.max(0, fraction))) };
}

/** Measures mAP against one set of labels. */
export class DetectionAccuracy {
  readonly #numberings: Numbering[];

  /**
   * @param labelSource The file or folder that the labels came from, for messages.
   * @throws KenosisError `invalid-data` if the samples have no objects.
   */
  constructor(
    private readonly labels: BoxLabels,
    private readonly labelSource: string,
    private readonly data: Pick<OpenedData, 'preparation' | 'imageRegions'>,
    classNames: readonly string[] | undefined,
  ) {
    this.#numberings = listNumberings(labels, classNames);
    if (!this.#numberings.length)
      throw new KenosisError(
        'invalid-data',
        `${labelSource} has no object in any of the samples. Give images that have some.`,
      );
  }

  /** Matches one model's detections in one image to its labels, under each numbering. */
  readonly matchImage: DetectionMatcher = (sample, detect) => {
    const boxes = this.labels.boxesBySample.get(sample);
    const region = this.data.imageRegions?.get(sample);
    const inputSize = this.data.preparation.preprocessing?.size;
    if (!boxes || !region || !inputSize) return undefined;
    const detections = detect(inputSize).map((box) => toImageCoordinates(box, inputSize, region));
    return this.#numberings.map((numbering) => {
      // A category that the model lacks gets a class that no detection has.
      const groundTruth = boxes.map((box) => ({ ...box, label: numbering.get(box.categoryId) ?? -1 - box.categoryId }));
      return matchDetections(detections, groundTruth);
    });
  };

  /** Computes both models' mAP from a comparison that used `matchImage`. Returns undefined if no boxes were decoded. */
  measure({ evaluatedExamples }: MetricAccumulator): AccuracyMeasurement | undefined {
    const images = evaluatedExamples.flatMap(({ matches }) => matches ?? []);
    if (!images.length) return undefined;

    const createCalculator = (model: 'reference' | 'candidate', numberingIndex: number) =>
      createMapCalculator(images.map((image) => image[model][numberingIndex]));
    const bestIndex = argmax(this.#numberings.map((_, index) => createCalculator('reference', index)().map));
    const computeFp32 = createCalculator('reference', bestIndex);
    const computeQuantized = createCalculator('candidate', bestIndex);
    const [fp32, quantized] = [computeFp32(), computeQuantized()];
    const accuracy = {
      ...createAccuracy('mAP50-95', fp32.map, quantized.map),
      interval: bootstrapDropInterval(
        images.length,
        (counts) => computeFp32(counts).map - computeQuantized(counts).map,
      ),
      samples: images.length,
      map50: { fp32: fp32.map50, int8: quantized.map50 },
    };
    if (fp32.map50 >= MIN_PLAUSIBLE_MAP50) return { accuracy };
    const problem = `FP32 itself has an mAP50 of only ${formatPercent(fp32.map50)} on ${this.labelSource}`;
    return {
      accuracy,
      labelProblem: `${problem}. Check the preprocessing and --classes. If its boxes need their own decoding, ${CUSTOM_METRIC_REMEDY}.`,
    };
  }
}
