/**
 * The order in which the search tries settings and schemes. An *attempt* is one allocation.
 *
 * If an attempt misses the accuracy target or the size limit, the next has slower schemes. If its model is *broken*,
 * because the comparison with FP32 shows a defect (results/defects.ts), the next is a *fallback* with safer settings.
 */

import type { Settings } from '../../backends/targets/settings.js';
import type { MeasuredOn } from '../../common/api/measures.js';
import { SYNTHETIC } from '../../common/api/measures.js';
import { KenosisError } from '../../common/errors.js';
import type { Pins } from '../../quantization/plan/pins.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { FP32 } from '../../quantization/schemes/fp32.js';
import { getScheme } from '../../quantization/schemes/registry.js';
import { BROKEN_MODEL_RETRY } from '../defaults.js';
import type { Defect } from '../results/defects.js';
import type { SchemesByPart } from './part-schemes.js';
import { listSchemesToTry } from './part-schemes.js';
import type { Failure } from './trial.js';

/** The errors after which the next fallback is still tried. `budget-not-met` is a missed accuracy target or size limit. */
const RECOVERABLE_ERROR_CODES = ['budget-not-met', 'invalid-data', 'unsupported-model'];

/** The schemes and settings of one allocation. */
export interface Attempt {
  schemesByPart: SchemesByPart;
  /** Whether these are the schemes that its settings ask for, and not slower ones that follow them. */
  isFirst: boolean;
  run: RunContext;
}

/** A retry with safer settings. */
interface Fallback {
  /** A noun phrase that completes "Fell back to …" in messages. */
  description: string;
  /** The settings that the retry overrides. */
  settings: Partial<Settings>;
}

/** Lists the fallbacks for these settings, from the fastest to the safest. */
function listFallbacks({ effort, target }: Settings): Fallback[] {
  // Every fallback runs at the default effort, so this one overrides nothing more.
  const defaultEffort: Fallback = { description: 'the plan of --effort default', settings: {} };
  const accuracyTarget: Fallback = {
    description: `a slower plan that reaches ${BROKEN_MODEL_RETRY.targetSqnrDb} dB`,
    settings: { accuracyTarget: { minSqnr: BROKEN_MODEL_RETRY.targetSqnrDb }, holdsOutSamples: true },
  };
  const weightOnly: Fallback = {
    description: 'weight-only quantization, which is smaller than FP32 but no faster',
    settings: { precision: 'weights', target: { ...target, floatType: 'float32' } },
  };
  return [...(effort === 'fast' ? [defaultEffort] : []), accuracyTarget, weightOnly];
}

/** Returns the advice that follows a defect's description, as a sentence without its full stop. */
function suggestRemedy({ severity }: Defect, { settings, pins }: RunContext): string {
  if (severity === 'non-finite') return 'Keep the layers before that output in float with --exclude';
  if (settings.maxBytes !== undefined) return 'Raise --max-size';
  if (settings.accuracyTarget) return 'Raise the accuracy target';
  if (hasLossyPins(pins)) return 'Give the pinned layers schemes with more bits';
  if (settings.precision !== 'weights') return 'Set an accuracy target with --min-sqnr 20';
  return 'Calibrate with --precision auto, which keeps the most sensitive layers in more bits';
}

const hasLossyPins = (pins: Pins): boolean => [...pins.values()].some((config) => getScheme(config) !== FP32);

/** Reports a defect that no fallback will mend. Throws if the outputs hold NaN or infinity, and otherwise warns. */
export function reportDefect(defect: Defect | undefined, run: RunContext): void {
  if (!defect) return;
  const message = `${defect.description}. ${suggestRemedy(defect, run)}.`;
  if (defect.severity !== 'non-finite') run.job.warn(message);
  else throw new KenosisError('verification-failed', `The quantized ${run.model.name} is broken. ${message}`);
}

/** The attempts of one search. Each call of `advance` moves to the one that suits the last failure. */
export class Attempts {
  #pending: Attempt[];
  readonly #fallbacks: Fallback[];
  #activeFallback?: Fallback;
  readonly #defects: Defect[] = [];

  constructor(private readonly run: RunContext) {
    this.#pending = this.#listAttempts(run);
    this.#fallbacks = listFallbacks(run.settings);
  }

  #listAttempts(run: RunContext): Attempt[] {
    return listSchemesToTry(run).map((schemes) => ({ ...schemes, run }));
  }

  get current(): Attempt {
    return this.#pending[0];
  }

  /**
   * Whether a defect calls for a fallback. It does not if the user chose the trade-off, or if the samples are synthetic. A
   * size limit accepts some loss of accuracy, but not a useless model.
   */
  needsFallback({ severity }: Defect, sampleOrigin: MeasuredOn): boolean {
    const { settings, pins, savedGraphs } = this.run;
    const isUsersChoice = settings.isTradeOffExplicit || savedGraphs !== undefined || hasLossyPins(pins);
    return !isUsersChoice && sampleOrigin !== SYNTHETIC && !(severity === 'poor' && settings.maxBytes !== undefined);
  }

  /** Returns the failure that an error of the current attempt amounts to. Only a fallback may fail so, and anything else is rethrown. */
  recover(error: unknown): Failure {
    if (this.#activeFallback && error instanceof KenosisError && RECOVERABLE_ERROR_CODES.includes(error.code))
      return { missed: error };
    throw error;
  }

  /**
   * Moves on after a failure.
   *
   * @throws KenosisError `budget-not-met` if the user's accuracy target or size limit is out of reach, and
   *   `verification-failed` if even the last fallback gives a broken model.
   */
  advance(failure: Failure): void {
    if ('defect' in failure) {
      this.#defects.push(failure.defect);
      this.#pending = [];
    } else {
      this.#pending.shift();
      if (!this.#pending.length && !this.#activeFallback) throw failure.missed;
      this.run.job.log(`Those schemes have no result: ${failure.missed.message}`);
    }
    while (!this.#pending.length) this.#startNextFallback();
  }

  #startNextFallback(): void {
    const { run } = this;
    const lastDefect = this.#defects[this.#defects.length - 1];
    this.#activeFallback = this.#fallbacks.shift();
    if (!this.#activeFallback) {
      const remedy =
        run.settings.maxBytes === undefined
          ? 'Check the samples and their preprocessing, or keep FP32. An explicit --precision writes the model anyway'
          : 'Raise --max-size';
      const problem = `Even the safest plan breaks ${run.model.name}, so nothing was written`;
      throw new KenosisError('verification-failed', `${problem}. ${lastDefect.description}. ${remedy}.`);
    }
    run.job.log(`${lastDefect.description}. Trying ${this.#activeFallback.description}`);
    const effort = run.sources.isSynthetic ? 'fast' : 'default';
    try {
      this.#pending = this.#listAttempts({
        ...run,
        settings: { ...run.settings, effort, isFallback: true, ...this.#activeFallback.settings },
      });
    } catch (error) {
      this.recover(error);
    }
  }

  /** Warns that the kept model is a fallback's, if it is. */
  reportFallback(): void {
    if (this.#activeFallback)
      this.run.job.warn(
        `Fell back to ${this.#activeFallback.description}, because the first plan was broken. ${this.#defects[0].description}.`,
      );
  }
}
