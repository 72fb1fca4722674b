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

const FEW_SAMPLES = 16;

/**
 * Under the right preprocessing, on 17 trained models, the first Conv's spread was at most 3.7, and the larger of the
 * first two at least 0.09. The usual mistakes are a factor of 50 to 255. A lone Conv before a transformer may have any
 * scale, since a normalization follows.
 */
const SPREAD = { leastAlone: 0.005, least: 0.06, usual: 0.6, most: 6 };
/** A classifier on pixels of the right scale is at least this sure of its top class, on average. */
const LEAST_CONFIDENCE = 0.25;

const SCALES: Normalization[] = [
  PRESETS.imagenet,
  PRESETS.inception,
  PRESETS.yolo,
  { mean: [0], std: [1 / 255] },
  PRESETS.caffe,
];

/** With one value for each of the model's channels. */
function flagsFor(scale: Normalization, channels: number): string {
  const [mean, std] = [scale.mean, scale.std].map((values) => {
    const own = values.length > channels ? broadcastToChannels(values, channels) : values;
    return own.map((value) => Number(value.toPrecision(6))).join(',');
  });
  return `--mean ${mean} --std ${std}${scale === PRESETS.caffe && channels > 1 ? ' --bgr' : ''}`;
}

/** Many configs give both on 0..255. No pixel of 0..1 comes near such a mean. */
function givenInPixels({ mean, std }: Preprocessing): string | undefined {
  if (!mean.some((value) => value > 2)) return undefined;
  const [means, stds] = [mean, std].map((values) =>
    values.map((value) => Number((value / 255).toPrecision(4))).join(','),
  );
  return `The preprocessing is likely wrong: --mean and --std apply to pixels of 0..1, and these are for 0..255. Pass --mean ${means} --std ${stds}.`;
}

async function onWrongScale(
  graph: Graph,
  data: Dataset,
  input: string,
  preprocessing: Preprocessing,
): Promise<string | undefined> {
  const spreads = await measureFirstConvStds(graph, data);
  const faint = Math.max(...spreads) < (spreads.length > 1 ? SPREAD.least : SPREAD.leastAlone);
  if (!spreads.length || (!faint && spreads[0] <= SPREAD.most)) return undefined;
  const spread = faint ? Math.max(...spreads) : spreads[0];
  const expected = ({ std }: Normalization): number => (spread * preprocessing.std[0]) / std[0];
  const distance = (scale: Normalization): number => Math.abs(Math.log(expected(scale) / SPREAD.usual));
  const likely = SCALES.filter((scale) => expected(scale) > SPREAD.least && expected(scale) < SPREAD.most);
  // Some classifiers were trained on raw pixels and do carry large values. They are unsure on any smaller scale.
  const sureness = likely.length ? await measureConfidences(graph, { data, input, preprocessing }, likely) : undefined;
  const fitting = likely
    .map((scale, index) => ({
      flags: flagsFor(scale, preprocessing.channels),
      merit: sureness?.[index] ?? -distance(scale),
    }))
    .filter(({ merit }) => !sureness || merit > LEAST_CONFIDENCE)
    .sort((a, b) => b.merit - a.merit);
  if (!fitting.length) return undefined;
  const sign = faint ? 'hardly respond to these pictures' : 'are overdriven by these pictures';
  const remedy = fitting
    .slice(0, 2)
    .map(({ flags }) => flags)
    .join(', or ');
  return `The preprocessing is likely wrong: the model's first layers ${sign}, so no figure below can be trusted. Its scale would fit ${remedy}.`;
}

async function doubtOfPixels(
  graph: Graph,
  data: Dataset,
  { preparation, imageInputName }: OpenedData,
): Promise<string | undefined> {
  const { preprocessing, preprocessingFrom: from } = preparation;
  if (!preprocessing || !from || imageInputName === undefined) return undefined;
  // What the model's own files say is not doubted.
  const guessed = [from.mean, from.std].some(
    (origin) => origin === PREPROCESSING_ORIGINS.flags || origin.includes('--preset'),
  );
  return guessed
    ? (givenInPixels(preprocessing) ?? onWrongScale(graph, data, imageInputName, preprocessing))
    : undefined;
}

/** Every check that compares the two models passes on samples that are wrong for both. */
export async function warnOfWrongPreprocessing(
  graph: Graph,
  data: Dataset,
  source: OpenedData,
  job: Job,
): Promise<void> {
  const doubt = await doubtOfPixels(graph, data, source);
  if (doubt && !(await areSamplesNearDuplicates(data))) job.warn(doubt);
}

/** For a format with fixed ranges. */
export async function warnOfWeakCalibrationSet(fitted: Dataset, job: Job): Promise<void> {
  const remedy = 'Give 100 or more, as varied as what the model will see';
  if (await areSamplesNearDuplicates(fitted))
    job.warn(`The calibration samples are all alike, so their ranges may not hold for others. ${remedy}.`);
  if (fitted.size < FEW_SAMPLES)
    job.warn(
      `Calibration has only ${formatCount(fitted.size, 'sample')}, whose ranges may not hold for others. ${remedy}.`,
    );
}
