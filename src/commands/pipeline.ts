import { DEFAULTS } from '../api/choices.js';
import type { QuantizationOptions } from '../api/options.js';
import { calibrate } from '../calibrate/calibrate.js';
import { writeRecord } from '../data/record.js';
import type { Graph } from '../graph/graph.js';
import { LOWERINGS } from '../lower/lowerings.js';
import { place, withNaivePairs } from '../plan/place.js';
import type { Placement } from '../plan/plan.js';
import { meetBudget, quickJudge, type Sensitivity, sensitivities } from '../precision/budget.js';
import { refine, requestFor } from '../refine/refine.js';
import { quantizedGraph, type Refined } from '../refine/refined.js';
import { applyRewrites, withShapes } from '../rewrite/apply.js';
import { takeReference } from '../rewrite/reference.js';
import { SIMPLIFICATIONS } from '../simplify/simplifications.js';
import type { Settings } from '../targets/settings.js';
import { admitted, nothingToQuantize } from './admit.js';
import type { Run } from './run.js';
import { openSamples, type Samples, warnOfHeldStates } from './samples.js';

/** A calibrated model, from which any placement can be written. */
export interface Quantization {
  samples: Samples;
  refined: Refined;
  placement: Placement;
  /** The layers that a budget left in float. */
  kept: Sensitivity[];
  /** Known already where a budget needed it. */
  ranking?: Sensitivity[];
}

/** The steps that `quantize` and `ablate` share. Each then emits, verifies and writes. */
export async function runPipeline(options: QuantizationOptions, run: Run): Promise<Quantization> {
  const { file, settings, job } = run;
  const modern = admitted(file, options);
  const samples = await openSamples(modern, options, run);
  const reference = await takeReference(file, samples.fitted);
  warnOfHeldStates(modern, options, reference.trials[0], job);
  const shaped = await withShapes(modern, reference);
  const simple = await applyRewrites(shaped, SIMPLIFICATIONS, { reference, settings, job });
  const graph = await applyRewrites(simple, LOWERINGS, { reference, settings, job });
  const everything = place(graph, settings);
  if (!everything.layers.size) throw nothingToQuantize(file.name, graph);
  const statistics = await calibrate(graph, requestFor(graph, everything, samples.fitted, settings));
  const refined = await refine(graph, everything, statistics, { data: samples.fitted, options: settings, job });
  const { kept, ranking } = await meetBudget(file, refined, samples.judged.data, settings);
  const placement = place(refined.graph, { ...settings, only: ({ id }) => !kept.some((layer) => layer.id === id) });
  return { samples, refined, placement, kept, ranking };
}

/** The model as it is written, with its record. */
export function emitModel(
  { refined, placement, samples }: Quantization,
  options: QuantizationOptions,
  settings: Settings,
): Graph {
  const model = quantizedGraph(refined, settings.naive ? withNaivePairs(placement) : placement, settings);
  const { preprocessing } = samples.sources[0];
  writeRecord(model, { target: options.target ?? DEFAULTS.target, preprocessing, inputs: options.inputs ?? {} });
  return model;
}

export async function rankingOf(
  { ranking, refined, samples }: Quantization,
  { file, settings }: Run,
): Promise<Sensitivity[]> {
  return ranking ?? sensitivities(refined, settings, await quickJudge(file.graph, samples.judged.data));
}
