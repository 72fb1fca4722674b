import { DEFAULTS } from '../../api/choices.js';
import type { MeasuredOn } from '../../api/measures.js';
import type { DataSource, QuantizeOptions } from '../../api/options.js';
import type { Preparation, RunSummary } from '../../api/results.js';
import { divide } from '../../data/divide.js';
import type { Data } from '../../data/open.js';
import type { Model } from '../../model/read-folder.js';
import type { Run } from '../../prepare/run.js';
import { skippedIn } from '../../prepare/samples.js';
import type { Decode } from '../../protocols/generate/generate.js';
import type { Prompt } from '../../protocols/generate/generator.js';
import { decoderFor, longestIn, madeUpPrompt, openPrompts, passagesIn, promptsIn } from './prompts.js';

/** Each prompt gives every layer a row for each of its tokens, and an answer for each. */
export const PROMPTS = { calibrating: 24, judging: { default: 96, fast: 8 } };
/** Where each is a call of its own, fewer judge. */
const MOST_CALLS = 48;
/** Of the samples that eight bits do not need, at most this share judges. Four bits calibrate on the others. */
const JUDGING_SHARE = 0.5;

/** The prompts of a run. */
export interface Prompting {
  /** Those that calibrate eight bits, and the many that four bits want. Neither has any of `judges`, if there are enough. */
  prompts: Prompt[];
  many: Prompt[];
  judges: Prompt[];
  /** Those whose continuations a report shows. */
  shown: Prompt[];
  on: MeasuredOn;
  decode: Decode;
  preparation: Preparation;
  calibration(onMany: boolean): RunSummary['calibration'];
}

function madeUpPrompting(source: Model, options: QuantizeOptions): Prompting {
  const prompts = [madeUpPrompt(source, options)];
  return {
    prompts,
    many: prompts,
    judges: prompts,
    shown: [],
    on: 'made-up',
    decode: (ids) => ids.join(' '),
    preparation: { preprocessing: null, preprocessingFrom: null, tokenizer: null },
    calibration: () => ({ samples: 0, skipped: [] }),
  };
}

export async function promptingOf(
  source: Model,
  options: QuantizeOptions,
  { settings, scratch, job }: Run,
): Promise<Prompting> {
  if (!options.calib) return madeUpPrompting(source, options);
  const open = (from: DataSource, limit: number): Promise<Data> =>
    openPrompts(from, source, { options, limit, job }, scratch);
  const limit = options.samples ?? PROMPTS.calibrating;
  const calib = await open(options.calib, limit);
  const evaluation = options.eval ? await open(options.eval, DEFAULTS.evalSamples) : undefined;
  // Four bits fit their own samples closely, so those cannot judge them.
  const mayNarrow = settings.precision === 'int4' || settings.maxBytes !== undefined;
  const holdsOut = settings.budget !== undefined || (mayNarrow && calib.all.size > 1);
  const { fitted, judged } = divide(calib, evaluation, limit, holdsOut);
  const most = Math.min(PROMPTS.judging[settings.effort], source.parts[0].role === 'encoder' ? MOST_CALLS : Infinity);
  const judging = evaluation
    ? judged.data
    : judged.data.take(Math.min(most, Math.max(PROMPTS.calibrating, Math.floor(JUDGING_SHARE * judged.data.size))));
  const rest = judged.on === 'held-out' ? calib.all.without(...judging.names) : calib.all;
  const many = rest.take(options.samples ?? DEFAULTS.samples);
  return {
    prompts: [...(await promptsIn(fitted, calib)), ...(await longestIn(fitted, calib))],
    many: [...(await passagesIn(many, calib, source)), ...(await longestIn(many, calib))],
    judges: [...(await passagesIn(judging, calib, source)), ...(evaluation ? [] : await longestIn(judging, calib))],
    shown: await promptsIn(judging, calib),
    on: judged.on,
    decode: await decoderFor(source, calib, options),
    preparation: calib.preparation,
    calibration: (onMany) => ({
      samples: (onMany ? many : fitted).size,
      skipped: skippedIn(evaluation ? [calib, evaluation] : [calib]),
    }),
  };
}
