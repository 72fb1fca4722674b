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
import { sharesSamples } from '../../data/overlap.js';
import type { RunContext } from './run-context.js';
import { type SampleSources, toModelInputs } from './sample-sources.js';

/** One split of those samples. What `--eval` gives is only ever in `judged`. */
export interface SampleSplit {
  /** Those that calibrate. */
  calibration: Dataset;
  /** The same with all others that do not judge, for a format that gains from many. */
  extended: Dataset;
  /** For short texts, some longer ones made of them. They calibrate too. */
  longTexts: DatasetItem[];
  evaluation: { data: Dataset } & SampleOrigin;
}

/** Fewer left-over samples would judge by chance. */
const LEAST_SPARE = 24;
const HELD_OUT_SHARE = 0.4;

/** The closing check runs on at most this many samples, unless the caller chose some or set a budget. */
export const FINAL_EVALUATION_SAMPLES = { default: 50, fast: 8 };

function divide(
  { calib: { all }, evaluation, isSynthetic: madeUp }: SampleSources,
  limit: number,
  holdsOut: boolean,
): { fitted: Dataset; judged: { data: Dataset; on: MeasuredOn } } {
  const [fitted, spare] = all.split(limit);
  if (evaluation) return { fitted, judged: { data: evaluation.all.take(DEFAULTS.evalSamples), on: 'eval' } };
  if (spare.size >= LEAST_SPARE) return { fitted, judged: { data: spare.take(DEFAULTS.samples), on: 'held-out' } };
  if (!holdsOut || all.size < 2) return { fitted, judged: { data: fitted, on: madeUp ? SYNTHETIC : 'calibration' } };
  const [held, rest] = all.split(Math.ceil(all.size * HELD_OUT_SHARE));
  return { fitted: rest.take(limit), judged: { data: held, on: 'held-out' } };
}

/** A tokenizer may allow more tokens than its model has positions for, so the texts are tried from the longest down. */
async function longerTextsFor(
  { parts: [{ file, isGenerative: generates }], sources }: RunContext,
  fitted: Dataset,
): Promise<DatasetItem[]> {
  const items = sources.calib.joinIntoLongTexts?.(fitted.texts) ?? [];
  // A KV cache makes each length cost as much as all the shorter ones, and the longest text passes through those.
  if (generates || !items.length) return items.slice(0, 1);
  const taken = async (session: Session): Promise<DatasetItem[]> => {
    for (const [index, item] of items.entries()) {
      const { feed } = await fitted.only().with([item]).first();
      if (await ignoreRuntimeFailure(session.run(feed))) return items.slice(index);
    }
    return [];
  };
  return reportFailureAsModelError(file.name, () => withSession(file.graph, { optimization: 'disabled' }, taken));
}

/** Which samples calibrate, and which judge. Some are held out for a budget, and for a format that `overfits` its own. */
export async function splitSamples(run: RunContext, overfits: boolean): Promise<SampleSplit> {
  const { model, family, sources, options, settings } = run;
  const { calibration: calibrating = DEFAULTS.samples, evaluation: judging } = family.getSampleCounts?.(model) ?? {};
  const { fitted, judged } = divide(
    sources,
    options.samples ?? calibrating,
    overfits || settings.accuracyTarget !== undefined,
  );
  if (settings.accuracyTarget && judged.on === 'calibration')
    throw new KenosisError(
      'invalid-data',
      'A budget is judged on samples that calibration did not use. Give more, or pass --eval.',
    );
  if (judging && judged.on !== 'eval') {
    // Half of a large spare is left for `plenty`.
    const share = Math.max(calibrating, Math.floor(judged.data.size / 2));
    judged.data = judged.data.take(Math.min(judging[settings.effort], share));
  }
  const { all } = sources.calib;
  const unjudged = judged.on === 'held-out' ? all.without(...judged.data.names) : all;
  const plenty = judging ? unjudged.take(options.samples ?? DEFAULTS.samples) : fitted;
  const isSeparate = judged.on === 'held-out' || judged.on === 'eval';
  const choosesPlan = settings.accuracyTarget !== undefined || settings.isFallback;
  const mayRepeat = judged.on === 'eval' && !sources.isSynthetic;
  const heldOut = isSeparate && !choosesPlan && !(mayRepeat && (await sharesSamples(plenty, judged.data)));
  return {
    calibration: fitted,
    extended: plenty,
    longTexts: await longerTextsFor(run, fitted),
    evaluation: { ...judged, heldOut },
  };
}

/** All that calibrates. */
export function getCalibrationData({ calibration: fitted, longTexts: longer }: SampleSplit, run: RunContext): Dataset {
  return toModelInputs(run, fitted, run.sources.calib).with(longer);
}

/** All that judges. A model that generates is also judged at its late positions, unless the user chose the samples. */
export function getEvaluationData({ evaluation: { data, on } }: SampleSplit, run: RunContext): Dataset {
  const { calib, evaluation = calib } = run.sources;
  const longest =
    run.parts[0].isGenerative && on !== 'eval' ? calib.joinIntoLongTexts?.(data.texts).slice(0, 1) : undefined;
  return toModelInputs(run, data, evaluation).with(longest ?? []);
}
