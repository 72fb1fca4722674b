import type { Extremes } from '../calibrate/extremes.js';

import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import { type Judge, makeJudge } from '../measure/judge.js';
import type { Recipe } from './equalize.js';

export const ALL_STEPS = ['headroom', 'gains', 'shifts', 'trimming', 'bias-correction', 'compensation'] as const;

export type Step = (typeof ALL_STEPS)[number];

const CLIPPING_COST = 4;
/** For data whose peaks move further than the samples show. */
const WIDE_HEADROOM = 2;
const TRIM = 1.5;
/** Trimming is tried only if some tensor's largest peak is this many times its typical one. */
const RARE_PEAK = 3;
/** A recipe must cut the error by this share to displace one before it. Less is within chance on so few samples. */
const CLEAR_WIN = 0.1;

type AllExtremes = ReadonlyMap<string, Extremes>;

export interface RecipeSearch {
  graph: Graph;
  data: Dataset;
  heldOut: Dataset;
  steps: readonly Step[];
  all: AllExtremes;
  /** Without the held-out samples. */
  fitted: AllExtremes;
  /** A quantized model, with weights rounded the quick way. */
  trial(recipe: Recipe, extremes: AllExtremes): Promise<Graph>;
}

async function best(recipes: Recipe[], extremes: AllExtremes, judge: Judge, { trial }: RecipeSearch): Promise<Recipe> {
  let [winner, least] = [recipes[0], Infinity];
  for (const [index, recipe] of recipes.entries()) {
    const { error } = await judge(await trial(recipe, extremes), `Trying ranges (${index + 1} of ${recipes.length})`);
    if (error < least * (1 - CLEAR_WIN)) [winner, least] = [recipe, error];
  }
  return winner;
}

function hasRarePeaks({ high, low }: Extremes): boolean {
  return [high, low].some(({ typical, largest }) => typical > 0 && largest > RARE_PEAK * typical);
}

/** Each refinement that can hurt is kept only where the model's outputs show that it helps. */
export async function chooseRecipe(search: RecipeSearch): Promise<Recipe> {
  const { graph, data, heldOut, steps, all } = search;
  const headroom = steps.includes('headroom');
  const equalized = {
    clippingCost: headroom ? CLIPPING_COST : undefined,
    gains: steps.includes('gains'),
    shifts: steps.includes('shifts'),
  };
  // Equalizing hurts through channels that fire on new samples, which only held-out ones can show.
  const candidates = [equalized, ...(headroom ? [{ ...equalized, leastHeadroom: WIDE_HEADROOM }] : []), {}];
  const recipe = await best(candidates, search.fitted, await makeJudge(graph, heldOut), search);
  if (!steps.includes('trimming') || ![...all.values()].some(hasRarePeaks)) return recipe;
  // Trimming hurts on the rare samples that it clips, so it is judged on all of them.
  return best([recipe, { ...recipe, trim: TRIM }], all, await makeJudge(graph, data), search);
}
