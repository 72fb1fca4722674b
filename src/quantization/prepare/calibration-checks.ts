/**
 * Warns about calibration samples that are too few, too similar, or wrongly preprocessed. Comparing the quantized model
 * with FP32 cannot reveal wrong preprocessing, since both models get the same wrong input.
 */

import type { Preprocessing } from '../../common/api/measures.js';
import { formatCount } from '../../common/format.js';
import type { Job } from '../../common/job.js';
import type { Dataset } from '../../data/dataset.js';
import { broadcastToChannels, PREPROCESSING_ORIGINS, PRESETS } from '../../data/images/preprocessing.js';
import type { OpenedData } from '../../data/open.js';
import { areSamplesNearDuplicates } from '../../evaluation/sample-checks/near-duplicates.js';
import {
  measureConfidences,
  measureFirstConvStds,
  type Normalization,
} from '../../evaluation/sample-checks/pixel-scale.js';
import type { Graph } from '../../ir/graph/graph.js';

/** A calibration set with fewer samples than this gets a warning. */
const MIN_CALIBRATION_SAMPLES = 16;

/**
 * The expected standard deviation (std) of the first two Convs' outputs in a trained model whose input is normalized
 * correctly. A std outside these bounds starts a search for a better normalization. Empirical. A wrong normalization is
 * normally off by a factor of 50 to 255, so the bounds can be wide.
 */
const FIRST_CONV_STD = {
  /** The lower bound for the larger of the two stds. */
  min: 0.06,
  /**
   * The lower bound if there is only one Conv, as in a ViT. A normalization follows it, so it can have almost any
   * scale.
   */
  minForSingleConv: 0.005,
  /** The most common std. Unless the model is a classifier, suggestions are ranked by how near they come to this. */
  typical: 0.6,
  /** The upper bound for the first Conv. */
  max: 6,
};
/** The lowest mean top-1 probability expected from a classifier whose input is normalized correctly. Empirical. */
const MIN_MEAN_TOP_PROBABILITY = 0.25;
/** A `--mean` above this cannot be meant for pixels in 0..1. */
const MAX_UNIT_RANGE_MEAN = 2;
/** The largest number of normalizations that a warning suggests. */
const MAX_SUGGESTIONS = 2;

/** The normalizations that a warning may suggest. The entry that is not a preset leaves pixels in 0..255. */
const COMMON_NORMALIZATIONS: Normalization[] = [
  PRESETS.imagenet,
  PRESETS.inception,
  PRESETS.yolo,
  { mean: [0], std: [1 / 255] },
  PRESETS.caffe,
];

/** Returns the command-line flags for a normalization, with no more values than the model has channels. */
function formatNormalizationFlags(normalization: Normalization, channelCount: number): string {
  const formatValues = (values: Normalization['mean']): string => {
    const channelValues = values.length > channelCount ? broadcastToChannels(values, channelCount) : values;
    return channelValues.map((value) => Number(value.toPrecision(6))).join(',');
  };
  const bgrFlag = normalization === PRESETS.caffe && channelCount > 1 ? ' --bgr' : '';
  return `--mean ${formatValues(normalization.mean)} --std ${formatValues(normalization.std)}${bgrFlag}`;
}

/** Returns a warning if the mean and std are for pixels in 0..255, as many configs state them, instead of 0..1. */
function checkNormalizationUnits({ mean, std }: Preprocessing): string | undefined {
  if (!mean.some((value) => value > MAX_UNIT_RANGE_MEAN)) return undefined;
  const toUnitRange = (values: readonly number[]): string =>
    values.map((value) => Number((value / 255).toPrecision(4))).join(',');
  return `The preprocessing is likely wrong: --mean and --std apply to pixels of 0..1, and these are for 0..255. Pass --mean ${toUnitRange(mean)} --std ${toUnitRange(std)}.`;
}

/**
 * Returns a warning if the first Convs' outputs are far too small or too large, and a common normalization would fix
 * that.
 */
async function checkActivationScale(
  graph: Graph,
  data: Dataset,
  input: string,
  preprocessing: Preprocessing,
): Promise<string | undefined> {
  const convStds = await measureFirstConvStds(graph, data);
  if (!convStds.length) return undefined;
  const isTooSmall =
    Math.max(...convStds) < (convStds.length > 1 ? FIRST_CONV_STD.min : FIRST_CONV_STD.minForSingleConv);
  if (!isTooSmall && convStds[0] <= FIRST_CONV_STD.max) return undefined;

  // A Conv's output scales with its input, so its std under another normalization can be predicted.
  const measuredStd = isTooSmall ? Math.max(...convStds) : convStds[0];
  const predictStd = ({ std }: Normalization): number => (measuredStd * preprocessing.std[0]) / std[0];
  const distanceFromTypical = (normalization: Normalization): number =>
    Math.abs(Math.log(predictStd(normalization) / FIRST_CONV_STD.typical));
  const plausible = COMMON_NORMALIZATIONS.filter(
    (normalization) => predictStd(normalization) > FIRST_CONV_STD.min && predictStd(normalization) < FIRST_CONV_STD.max,
  );

  // Some classifiers were trained on raw pixels and really have large activations. Their confidence (mean top-1
  // probability) is low under any other normalization, so a classifier's suggestions are ranked and filtered by
  // confidence.
  const confidences = plausible.length
    ? await measureConfidences(graph, { data, input, preprocessing }, plausible)
    : undefined;
  const suggestions = plausible
    .map((normalization, index) => ({
      flags: formatNormalizationFlags(normalization, preprocessing.channels),
      score: confidences?.[index] ?? -distanceFromTypical(normalization),
    }))
    .filter(({ score }) => !confidences || score > MIN_MEAN_TOP_PROBABILITY)
    .sort((a, b) => b.score - a.score);
  if (!suggestions.length) return undefined;

  const symptom = isTooSmall ? 'hardly respond to these images' : 'are overdriven by these images';
  const remedy = suggestions
    .slice(0, MAX_SUGGESTIONS)
    .map(({ flags }) => flags)
    .join(', or ');
  return `The preprocessing is likely wrong: the model's first layers ${symptom}, so no result below can be trusted. Its scale would fit ${remedy}.`;
}

/** Returns a warning about the image normalization, if the samples are images and their normalization looks wrong. */
async function checkPreprocessing(
  graph: Graph,
  data: Dataset,
  { preparation, imageInputName }: OpenedData,
): Promise<string | undefined> {
  const { preprocessing, preprocessingFrom: origins } = preparation;
  if (!preprocessing || !origins || imageInputName === undefined) return undefined;
  // Only a mean or std from flags or `--preset` is checked. Any other origin, such as the model's config files, is
  // trusted.
  const isFromFlagsOrPreset = [origins.mean, origins.std].some(
    (origin) => origin === PREPROCESSING_ORIGINS.flags || origin.includes('--preset'),
  );
  if (!isFromFlagsOrPreset) return undefined;
  return checkNormalizationUnits(preprocessing) ?? checkActivationScale(graph, data, imageInputName, preprocessing);
}

/**
 * Warns if the images seem to be normalized differently from the model's training images. `data` holds the samples to
 * test, and `source` says how they were preprocessed.
 */
export async function warnOfWrongPreprocessing(
  graph: Graph,
  data: Dataset,
  source: OpenedData,
  job: Job,
): Promise<void> {
  const warning = await checkPreprocessing(graph, data, source);
  // Near-duplicate images give a small std under any normalization, and get their own warning.
  if (warning && !(await areSamplesNearDuplicates(data))) job.warn(warning);
}

/** Warns if the calibration set is too small or too uniform to give static activation ranges that generalize. */
export async function warnOfWeakCalibrationSet(calibration: Dataset, job: Job): Promise<void> {
  const remedy = 'Give 100 or more, as varied as what the model will see';
  if (await areSamplesNearDuplicates(calibration))
    job.warn(`The calibration samples are all alike, so their ranges may not hold for others. ${remedy}.`);
  if (calibration.size < MIN_CALIBRATION_SAMPLES)
    job.warn(
      `Calibration has only ${formatCount(calibration.size, 'sample')}, whose ranges may not hold for others. ${remedy}.`,
    );
}
