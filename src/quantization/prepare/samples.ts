/**
 * Splits the user's samples into a calibration set and an evaluation set, and keeps the two disjoint if there are
 * enough samples. An *accuracy target* is a minimum accuracy that the user requires. A model's *family* is its kind,
 * such as a text generator, and its `parts` are its ONNX graphs.
 */

import {
  ignoreRuntimeFailure,
  reportFailureAsModelError,
  type Session,
  withSession,
} from '../../backends/runtime/session.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { MeasuredOn, SampleOrigin } from '../../common/api/measures.js';
import { SYNTHETIC } from '../../common/api/measures.js';
import { KenosisError } from '../../common/errors.js';
import type { Dataset, DatasetItem } from '../../data/dataset.js';
import { haveIdenticalSample } from '../../data/overlap.js';
import { SAMPLE_SPLIT_DEFAULTS } from './defaults.js';
import type { RunContext } from './run-context.js';
import { type SampleSources, toModelInputs } from './sample-sources.js';

/** The sample sets of one run. Samples from `--eval` are only ever in `evaluation`. */
export interface SampleSplit {
  calibration: Dataset;
  /**
   * The calibration set that 4-bit GPTQ uses. It is `calibration`, unless the model's family lowers the sample counts:
   * then it is drawn from all `--calib` samples that are not held out for evaluation, up to the general limit.
   */
  extended: Dataset;
  /** Long texts made by joining short calibration texts, so that calibration also covers late token positions. */
  longTexts: DatasetItem[];
  /**
   * The evaluation set. `on` says where it came from, and `heldOut` whether it had no influence on the quantized model.
   */
  evaluation: { data: Dataset } & SampleOrigin;
  /** Whether `calibration` was cut short, because a transformer's per-token statistics need no more samples. */
  hasConverged?: boolean;
}

/**
 * The most samples on which the finished model is compared with FP32 at each `--effort`, unless the user passed
 * `--eval` or an accuracy target.
 */
export const FINAL_EVALUATION_SAMPLES_BY_EFFORT = { default: 50, fast: 8 };

/**
 * Chooses the calibration and evaluation sets. The evaluation set is the first of these that is available: `--eval`,
 * the samples left over from calibration if there are at least `minSpareSamples`, a held-out share if `mustHoldOut` is
 * set and there are two samples or more, or the calibration set itself.
 */
function chooseSets(
  { calib: { all }, evaluation: evalSource, evaluationLimit, isSynthetic }: SampleSources,
  maxCalibrationSamples: number,
  mustHoldOut: boolean,
): { calibration: Dataset; evaluation: { data: Dataset; on: MeasuredOn } } {
  const [calibration, spare] = all.split(maxCalibrationSamples);
  if (evalSource) return { calibration, evaluation: { data: evalSource.all.subsample(evaluationLimit), on: 'eval' } };
  if (spare.size >= SAMPLE_SPLIT_DEFAULTS.minSpareSamples)
    return { calibration, evaluation: { data: spare.subsample(DEFAULTS.samples), on: 'held-out' } };
  if (!mustHoldOut || all.size < 2)
    return { calibration, evaluation: { data: calibration, on: isSynthetic ? SYNTHETIC : 'calibration' } };
  const [heldOut, rest] = all.split(Math.ceil(all.size * SAMPLE_SPLIT_DEFAULTS.heldOutShare));
  return { calibration: rest.subsample(maxCalibrationSamples), evaluation: { data: heldOut, on: 'held-out' } };
}

/**
 * Joins calibration texts into long texts, and returns the long texts in order of falling length. Returns an empty list
 * if the samples are not short texts.
 */
async function createLongTexts({ parts, sources }: RunContext, calibration: Dataset): Promise<DatasetItem[]> {
  const [{ file, isGenerative }] = parts;
  const longTexts = sources.calib.joinIntoLongTexts?.(calibration.texts) ?? [];
  // A generative model passes through every shorter length on its way to the longest text, so the longest text is
  // enough.
  if (isGenerative || !longTexts.length) return longTexts.slice(0, 1);
  // A tokenizer may allow more tokens than its model has positions for, so texts that fail to run are dropped.
  const dropTooLong = async (session: Session): Promise<DatasetItem[]> => {
    for (const [index, text] of longTexts.entries()) {
      // `only()` with no names is an empty dataset.
      const { feed } = await calibration.only().concat([text]).first();
      if (await ignoreRuntimeFailure(session.run(feed))) return longTexts.slice(index);
    }
    return [];
  };
  return reportFailureAsModelError(file.name, () => withSession(file.graph, { optimization: 'disabled' }, dropTooLong));
}

/** Whether the accuracy target is checked on samples. The user's own metric brings its own. */
export function needsEvaluationSamples({ settings: { accuracyTarget = {}, hasCustomMetric } }: RunContext): boolean {
  const { minSqnr, minAgreement, maxAccuracyDrop } = accuracyTarget;
  return (minSqnr ?? minAgreement ?? (hasCustomMetric ? undefined : maxAccuracyDrop)) !== undefined;
}

/**
 * Splits the run's samples.
 *
 * @param overfits Whether the quantization method overfits its calibration set. Samples are then held out, as they are
 * for an accuracy target.
 * @throws If there is an accuracy target, but too few samples to hold any out.
 */
export async function splitSamples(run: RunContext, overfits: boolean): Promise<SampleSplit> {
  const { model, family, sources, settings } = run;
  // A family whose samples are slow to run asks for fewer of them.
  const { calibration: familyCalibrationCount = DEFAULTS.samples, evaluation: familyEvaluationLimits } =
    family.getSampleCounts?.(model) ?? {};
  const { calibration, evaluation } = chooseSets(
    sources,
    settings.sampleLimit ?? familyCalibrationCount,
    overfits || settings.holdsOutSamples,
  );
  if (needsEvaluationSamples(run) && evaluation.on === 'calibration')
    throw new KenosisError(
      'invalid-data',
      'An accuracy target is evaluated on samples that calibration did not use. Give more, or pass --eval.',
    );
  if (familyEvaluationLimits && evaluation.on !== 'eval') {
    // The evaluation set is halved, so that more samples remain for the extended set, but not to fewer than the family's
    // calibration count. It is then capped at the family's limit.
    const keptCount = Math.max(familyCalibrationCount, Math.floor(evaluation.data.size / 2));
    evaluation.data = evaluation.data.subsample(Math.min(familyEvaluationLimits[settings.effort], keptCount));
  }

  const { all } = sources.calib;
  const notHeldOut = evaluation.on === 'held-out' ? all.without(...evaluation.data.names) : all;
  const extended = familyEvaluationLimits
    ? notHeldOut.subsample(settings.sampleLimit ?? DEFAULTS.samples)
    : calibration;

  // A separate set does not count as held out if the written model is chosen by its accuracy on that set, as under an
  // accuracy target or when retrying after an unusable result (`isFallback`). The set is not held out either if
  // `--eval` repeats samples of `--calib`.
  const isSeparate = evaluation.on === 'held-out' || evaluation.on === 'eval';
  const selectsResult = settings.holdsOutSamples || settings.isFallback;
  const mayOverlap = evaluation.on === 'eval' && !sources.isSynthetic;
  const heldOut =
    isSeparate && !selectsResult && !(mayOverlap && (await haveIdenticalSample(extended, evaluation.data)));
  return {
    calibration,
    extended,
    longTexts: await createLongTexts(run, calibration),
    evaluation: { ...evaluation, heldOut },
  };
}

/** Returns the model inputs for calibration: the calibration set and the long texts. */
export function getCalibrationData({ calibration, longTexts }: SampleSplit, run: RunContext): Dataset {
  return toModelInputs(run, calibration, run.sources.calib).concat(longTexts);
}

/**
 * Returns the model inputs for evaluation. A generative model also gets one long text, to test late positions, unless
 * `--eval` was passed.
 */
export function getEvaluationData({ evaluation: { data, on } }: SampleSplit, run: RunContext): Dataset {
  const { calib, evaluation: evaluationSource = calib } = run.sources;
  const needsLongText = run.parts[0].isGenerative && on !== 'eval';
  const longTexts = needsLongText ? calib.joinIntoLongTexts?.(data.texts).slice(0, 1) : undefined;
  return toModelInputs(run, data, evaluationSource).concat(longTexts ?? []);
}
