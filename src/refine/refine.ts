import { calibrate, histogramsOf, type Statistics } from '../calibrate/calibrate.js';
import { RANGE_METHODS } from '../calibrate/range-methods.js';
import type { Choice } from '../choices.js';
import type { Dataset } from '../data/dataset.js';
import { emit } from '../emit/emit.js';
import { required } from '../errors.js';
import type { Graph } from '../graph/graph.js';
import type { Job } from '../job.js';
import { makeJudge } from '../measure/judge.js';
import { chooseGrids, type GridOptions, gridKind } from '../plan/grids.js';
import { withNaivePairs } from '../plan/place.js';
import type { LayerWeights, Placement, Plan, Range } from '../plan/plan.js';
import { type Equalized, type EqualizeInputs, equalize, type Recipe } from './equalize.js';
import { roundWeights } from './round-weights.js';
import { traceChannels } from './trace-channels.js';

export interface RefineOptions extends GridOptions {
  effort: Choice<'effort'>;
  method: Choice<'method'>;
  perTensor: boolean;
  /** Also find ranges for the naive placement's extra pairs. They change nothing else. */
  naive: boolean;
}

/** A float graph with all that any placement on it needs. */
export interface Refined {
  graph: Graph;
  /** For every tensor with a pair. */
  ranges: Map<string, Range>;
  weights: Map<string, LayerWeights>;
}

const PLAIN: Recipe = { headroom: 0 };
const RECIPES: Recipe[] = process.env.RECIPES
  ? JSON.parse(process.env.RECIPES)
  : [{ headroom: 1, densePower: 0.5 }, { headroom: 3, densePower: 0.5 }, PLAIN];
/** With fewer, nothing shows how far a channel's peak may move, and nothing is left to judge by. */
const LEAST_SAMPLES = 8;
const MOST_HELD_OUT = 32;

export function planFor({ graph, ranges, weights }: Refined, placement: Placement, options: GridOptions): Plan {
  const chosen = [...placement.layers].map((id): [string, LayerWeights] => [
    id,
    required(weights.get(id), `weights of ${id}`),
  ]);
  return { placement, grids: chooseGrids(graph, placement, ranges, options), weights: new Map(chosen) };
}

async function roundAll(
  { graph, ranges, encodings }: Equalized,
  placement: Placement,
  { moments }: Statistics,
  { options, compensate, job }: { options: RefineOptions; compensate: boolean; job: Job },
): Promise<Refined> {
  const grids = chooseGrids(graph, placement, ranges, options);
  const weights = new Map<string, LayerWeights>();
  for (const id of placement.layers) {
    await job.step('Rounding weights', weights.size, placement.layers.size);
    const node = required(graph.value(id).producer, `layer ${id}`);
    const [inputScale, encoding] = [required(grids.get(node.input.name), 'grid').scale, encodings.get(node.input.name)];
    weights.set(id, roundWeights(node, { ...options, inputScale, encoding, compensate, moments: moments.get(id) }));
  }
  const all = [...placement.pairs].map(([name, { gridOf }]): [string, Range] => [
    name,
    required(ranges.get(gridOf), 'range'),
  ]);
  return { graph, weights, ranges: new Map([...all, ...ranges]) };
}

/** Tries each recipe, shaped by the first part of the data alone, on the samples that were held out. */
async function bestRecipe(
  inputs: EqualizeInputs,
  statistics: Statistics,
  heldOut: Dataset,
  options: RefineOptions,
  job: Job,
): Promise<Recipe> {
  const [judge, extremes] = [await makeJudge(inputs.graph, heldOut), statistics.extremes.over(1)];
  const errors: number[] = [];
  for (const recipe of RECIPES) {
    const trial = await roundAll(equalize(inputs, extremes, recipe), inputs.placement, statistics, {
      options,
      compensate: false,
      job,
    });
    const model = emit(trial.graph, planFor(trial, inputs.placement, options), options.target);
    errors.push((await judge(model, `Trying ranges (${errors.length + 1} of ${RECIPES.length})`)).error);
  }
  if (process.env.RECIPES) console.error(errors.map((e) => (-10 * Math.log10(e)).toFixed(1)).join(' '));
  return RECIPES[errors.indexOf(Math.min(...errors))];
}

async function rangesByMethod(
  equalized: Equalized,
  placement: Placement,
  data: Dataset,
  options: RefineOptions,
): Promise<Map<string, Range>> {
  const { method } = options;
  if (method === 'auto') return equalized.ranges;
  const ranges = new Map(equalized.observed);
  if (method === 'minmax') return ranges;
  for (const [name, histogram] of await histogramsOf(equalized.graph, data, ranges)) {
    const kind = gridKind(required(placement.pairs.get(name), 'pair'), histogram.low < 0, options);
    ranges.set(name, RANGE_METHODS[method](histogram, kind));
  }
  return ranges;
}

/** Calibrates, and finds the ranges and the integer weights for a placement. */
export async function refine(
  graph: Graph,
  placement: Placement,
  data: Dataset,
  options: RefineOptions,
  job: Job,
): Promise<Refined> {
  const thorough = options.effort === 'default';
  const searches = thorough && data.size >= LEAST_SAMPLES;
  const measured = options.naive ? withNaivePairs(placement) : placement;
  const map = traceChannels(graph, (name) => placement.pairs.has(name));
  const [heldOut, fitted] = data.split(searches ? Math.min(MOST_HELD_OUT, Math.floor(data.size / 4)) : 0);
  const channelAxis = (name: string): number | undefined => (searches ? map.tensors.get(name)?.axis : undefined);
  const statistics = await calibrate(graph, measured, [fitted, heldOut], { channelAxis, moments: thorough });

  const inputs = { graph, placement, map, options };
  const recipe =
    searches && heldOut.size && fitted.size ? await bestRecipe(inputs, statistics, heldOut, options, job) : PLAIN;
  const equalized = equalize({ ...inputs, placement: measured }, statistics.extremes.over(), recipe);
  const ranges = await rangesByMethod(equalized, measured, data, options);
  return roundAll({ ...equalized, ranges }, placement, statistics, { options, compensate: thorough, job });
}
