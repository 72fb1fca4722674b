import type { AllExtremes, Extremes } from '../calibrate/extremes.js';
import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import type { Baseline } from '../measure/fidelity/baseline.js';
import { readTally } from '../measure/fidelity/reading.js';
import type { Tally } from '../measure/fidelity/tally.js';
import type { Job } from '../support/job.js';
import { decibels, sum } from '../support/math.js';
import type { Recipe } from './equalize.js';

export const ALL_STEPS = ['headroom', 'gains', 'shifts', 'trimming', 'bias-correction', 'compensation'] as const;

export type Step = (typeof ALL_STEPS)[number];

/** Clipping errors all have one sign and fall on the strongest responses, so the next layer does not average them out. */
const CLIPPING_COST = 4;
/** For data whose peaks move further than the samples show. */
const WIDE_HEADROOM = 2;
/** Ordinary samples peak within this many times the median one. It is only a candidate, kept where the outputs gain. */
const TRIM = 1.5;
/** Trimming is tried only if some tensor's largest peak is this many times its typical one. */
const RARE_PEAK = 3;

export interface RecipeSearch {
  baseline: Baseline;
  job: Job;
  data: Dataset;
  heldOut: Dataset;
  steps: readonly Step[];
  all: AllExtremes;
  /** Without the held-out samples. */
  fitted: AllExtremes;
  /** A quantized model, with weights rounded the quick way. */
  trial(recipe: Recipe, extremes: AllExtremes, stage: string): Promise<Graph>;
}

const errorOf = (tally: Tally): number => readTally(tally).meanError;

/** Each sample's share of a tally's error. */
function errorsBySample(tally: Tally): number[] {
  const parts = tally.parts().map(({ signal, noise }) => ({ noise, total: sum(signal) || 1 }));
  return parts[0].noise.map((_, sample) => sum(parts.map(({ noise, total }) => noise[sample] / total)));
}

/** On a few samples, one odd one can decide the total. A win must be by half, or by two standard errors. */
export function winsClearly(challenger: Tally, holder: Tally): boolean {
  const held = errorsBySample(holder);
  const savings = errorsBySample(challenger).map((error, i) => held[i] - error);
  const total = sum(savings);
  const standardError = Math.sqrt(sum(savings.map((saving) => (saving - total / savings.length) ** 2)));
  return errorOf(challenger) < errorOf(holder) / 2 || total > 2 * standardError;
}

async function best(
  subject: string,
  recipes: Recipe[],
  extremes: AllExtremes,
  data: Dataset,
  { trial, baseline, job }: RecipeSearch,
  wins: typeof winsClearly,
): Promise<Recipe> {
  let winner: { recipe: Recipe; tally: Tally } | undefined;
  for (const [index, recipe] of recipes.entries()) {
    const which = `${subject} (${index + 1} of ${recipes.length})`;
    const tally = await baseline.judge(
      await trial(recipe, extremes, `Building with ${which}`),
      data,
      `Trying ${which}`,
    );
    job.log(`The recipe ${JSON.stringify(recipe)} has ${decibels(1, errorOf(tally)).toFixed(2)} dB`);
    if (!winner || wins(tally, winner.tally)) winner = { recipe, tally };
  }
  return winner?.recipe ?? {};
}

function hasRarePeaks({ high, low }: Extremes): boolean {
  return [high, low].some(({ typical, largest }) => typical > 0 && largest > RARE_PEAK * typical);
}

/** Each refinement that can hurt is kept only where the model's outputs show that it helps. */
export async function chooseRecipe(search: RecipeSearch): Promise<Recipe> {
  const { data, heldOut, steps, all } = search;
  const headroom = steps.includes('headroom');
  const equalized = {
    clippingCost: headroom ? CLIPPING_COST : undefined,
    gains: steps.includes('gains'),
    shifts: steps.includes('shifts'),
  };
  // Equalizing hurts through channels that fire on new samples, which only held-out ones can show.
  const candidates = [equalized, ...(headroom ? [{ ...equalized, leastHeadroom: WIDE_HEADROOM }] : []), {}];
  const recipe = await best('ranges', candidates, search.fitted, heldOut, search, winsClearly);
  if (!steps.includes('trimming') || ![...all.values()].some(hasRarePeaks)) return recipe;
  // Trimming hurts on the rare samples that it clips, so it is judged on all of them.
  return best(
    'outliers cut or kept',
    [recipe, { ...recipe, trim: TRIM }],
    all,
    data,
    search,
    (a, b) => errorOf(a) < errorOf(b),
  );
}
