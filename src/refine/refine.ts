import { calibrate, histogramsOf } from '../calibrate/calibrate.js';
import { envelopesOf } from '../calibrate/envelopes.js';
import type { Extremes } from '../calibrate/extremes.js';
import { RANGE_METHODS } from '../calibrate/range-methods.js';
import type { Choice } from '../choices.js';
import type { Dataset } from '../data/dataset.js';
import { required } from '../errors.js';
import type { Graph } from '../graph/graph.js';
import type { Job } from '../job.js';
import { type GridOptions, gridKind } from '../plan/grids.js';
import { withNaivePairs } from '../plan/place.js';
import type { Placement, Range } from '../plan/plan.js';
import { ALL_STEPS, chooseRecipe, type Step } from './choose-recipe.js';
import { costlyExits } from './costly-exits.js';
import { type Equalized, equalize, type Recipe } from './equalize.js';
import { quantizedGraph, type Refined, roundLayers } from './refined.js';
import { traceChannels } from './trace-channels.js';

export interface RefineOptions extends GridOptions {
  effort: Choice<'effort'>;
  method: Choice<'method'>;
  perTensor: boolean;
  /** All, but for the benchmark that measures what each is worth. */
  steps?: readonly Step[];
  /** Also find ranges for the naive placement's extra pairs. They change nothing else. */
  naive: boolean;
}

/** With fewer, nothing shows how far a channel's peak may move, and nothing is left to judge by. */
const LEAST_SAMPLES = 8;
const MOST_HELD_OUT = 32;

async function rangesByMethod(
  equalized: Equalized,
  placement: Placement,
  data: Dataset,
  options: RefineOptions,
): Promise<Map<string, Range>> {
  const { method } = options;
  if (method === 'auto') return equalized.ranges;
  const ranges = equalized.observed();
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
  const steps = options.effort === 'default' ? (options.steps ?? ALL_STEPS) : [];
  const searches = steps.length > 0 && data.size >= LEAST_SAMPLES;
  const measured = options.naive ? withNaivePairs(placement) : placement;
  const decodes = options.target.lowerings.includes('decode-in-head');
  const traced = traceChannels(graph, placement, () => decodes);
  const [heldOut, fitted] = data.split(searches ? Math.min(MOST_HELD_OUT, Math.floor(data.size / 4)) : 0);
  const channelAxis = (name: string): number | undefined => (searches ? traced.tensors.get(name)?.axis : undefined);
  const { extremes, moments } = await calibrate(graph, measured, [fitted, heldOut], {
    channelAxis,
    moments: steps.length > 0,
  });

  const all = extremes.over();
  const costly = searches ? costlyExits(graph, traced, envelopesOf(graph, placement, all, {})) : new Set();
  const map = traceChannels(graph, placement, (tensor) => decodes && !costly.has(tensor));
  const inputs = { graph, placement, map, options };
  const rounding = { placement, moments, options, job };
  const correct = steps.includes('bias-correction');
  const trial = async (recipe: Recipe, from: ReadonlyMap<string, Extremes>): Promise<Graph> => {
    const refined = await roundLayers(equalize(inputs, from, recipe), {
      ...rounding,
      correct,
      compensate: false,
    });
    return quantizedGraph(refined, placement, options);
  };
  const usable = options.method === 'auto' ? steps : steps.filter((step) => step !== 'trimming');
  const recipe =
    searches && heldOut.size && fitted.size
      ? await chooseRecipe({ graph, data, heldOut, steps: usable, all, fitted: extremes.over(1), trial })
      : {};

  const equalized = equalize({ ...inputs, placement: measured }, all, recipe);
  const ranges = await rangesByMethod(equalized, measured, data, options);
  return roundLayers({ ...equalized, ranges }, { ...rounding, correct, compensate: steps.includes('compensation') });
}
