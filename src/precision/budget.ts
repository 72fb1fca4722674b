import type { Dataset } from '../data/dataset.js';
import { seenSize } from '../graph/dims.js';
import type { Graph } from '../graph/graph.js';
import { asLayer, isDepthwise } from '../graph/layer.js';
import type { Node } from '../graph/node.js';
import { lowestAgreement } from '../measure/accuracy.js';
import type { Tally } from '../measure/fidelity.js';
import { type Judge, makeJudge } from '../measure/judge.js';
import type { ModelFile } from '../onnx/read.js';
import type { GridOptions } from '../plan/grids.js';
import { type PlacementOptions, place } from '../plan/place.js';
import { isQuantizable } from '../plan/region.js';
import { quantizedGraph, type Refined } from '../refine/refined.js';
import { KenosisError } from '../support/errors.js';
import { decibels, sum } from '../support/math.js';
import type { Budget, Settings } from '../targets/settings.js';

export interface Sensitivity {
  id: string;
  name: string;
  /** Error over signal at the outputs, with this layer alone in integers. */
  error: number;
  /** Its estimated share of the time that quantizing saves. */
  share: number;
}

export type SearchOptions = GridOptions & Omit<PlacementOptions, 'only'>;

/** In multiply-adds of a dense layer: what a depthwise one costs, and what reading or writing one value does. */
const DEPTHWISE_COST = 4;
const VALUE_COST = 16;

/** From the shapes and never from a timing, so that the same inputs always give the same file. */
function workOf(node: Node): number {
  const layer = asLayer(node);
  const inputs = seenSize(node.input);
  const outputs = seenSize(node.output);
  const perOutput = layer
    ? layer.groupInputs * layer.taps * (isDepthwise(layer) ? DEPTHWISE_COST : 1)
    : (node.input.seen?.at(-1) ?? 1);
  return outputs * perOutput + VALUE_COST * (inputs + outputs);
}

function modelWith(refined: Refined, options: SearchOptions, only: (layer: Node) => boolean): Graph {
  return quantizedGraph(refined, place(refined.graph, { ...options, only }), options);
}

export async function sensitivities(refined: Refined, options: SearchOptions, judge: Judge): Promise<Sensitivity[]> {
  const layers = refined.graph.nodes().filter((node) => isQuantizable(node, options.target) && !node.helper);
  const total = sum(layers.map(workOf));
  const found: Sensitivity[] = [];
  for (const layer of layers) {
    const { error } = await judge(
      modelWith(refined, options, (node) => node === layer),
      `Ranking layers (${found.length + 1} of ${layers.length})`,
    );
    found.push({ id: layer.id, name: layer.label, error, share: workOf(layer) / total });
  }
  return found;
}

/** Errors have heavy tails, and a search ends where the samples happen to flatter it. */
const STANDARD_ERRORS = 2;

/** Somewhat below the measured SQNR, so that the budget is likely to hold on other samples too. */
function cautiousSqnr(tally: Tally): number {
  const each = [...tally.outputs.values()].map((list) => {
    const signal = sum(list.map((c) => c.signal));
    const noise = sum(list.map((c) => c.noise));
    return decibels(
      signal,
      noise + STANDARD_ERRORS * Math.sqrt(sum(list.map((c) => (c.noise - (c.signal * noise) / (signal || 1)) ** 2))),
    );
  });
  return Math.min(...each);
}

function meets(tally: Tally, { minSqnr, minAgreement }: Budget): boolean {
  return (
    (minAgreement === undefined || lowestAgreement(tally) >= minAgreement) &&
    (minSqnr === undefined || cautiousSqnr(tally) >= minSqnr)
  );
}

export function budgetNotMet(name: string, { minSqnr, minAgreement }: Budget, detail: string): KenosisError {
  const asked = [
    minSqnr === undefined ? [] : `${minSqnr} dB`,
    minAgreement === undefined ? [] : `${minAgreement} % agreement`,
  ]
    .flat()
    .join(' and ');
  return new KenosisError(
    'budget-not-met',
    `${name} cannot reach ${asked} with any speed-up left: ${detail}. Lower the budget, or keep the FP32 model.`,
  );
}

/** With less of the work in integers, the conversions around it cost more than it saves. */
const LEAST_INTEGER_SHARE = 0.1;
const MAX_SECOND_CHANCES = 16;

/** The cheapest set of layers that we can find to leave in float, for the model to meet the budget. */
export async function searchBudget(
  name: string,
  refined: Refined,
  options: SearchOptions & Budget,
  judges: { full: Judge; quick: Judge },
): Promise<{ kept: Sensitivity[]; ranking?: Sensitivity[] }> {
  const judged = (kept: readonly Sensitivity[]): Promise<Tally> => {
    const ids = new Set(kept.map(({ id }) => id));
    return judges.full(
      modelWith(refined, options, ({ id }) => !ids.has(id)),
      `Trying ${kept.length} layers in float`,
    );
  };
  const allInteger = await judged([]);
  if (meets(allInteger, options)) return { kept: [] };

  const ranking = await sensitivities(refined, options, judges.quick);
  const order = ranking.toSorted((a, b) => b.error / b.share - a.error / a.share);
  let most = order.length;
  while (most && sum(order.slice(most).map(({ share }) => share)) < LEAST_INTEGER_SHARE) most--;
  const best = most ? await judged(order.slice(0, most)) : allInteger;
  if (!meets(best, options)) {
    const reached =
      options.minSqnr === undefined ? `${lowestAgreement(best).toFixed(1)} %` : `${cautiousSqnr(best).toFixed(1)} dB`;
    throw budgetNotMet(name, options, `with ${most} of ${order.length} layers in float it reaches ${reached}`);
  }
  for (let fails = 0; most - fails > 1; ) {
    const middle = (fails + most) >> 1;
    if (meets(await judged(order.slice(0, middle)), options)) most = middle;
    else fails = middle;
  }
  // The last layer taken may have been more than enough, and some before it can go back to integers.
  let kept = order.slice(0, most);
  for (const layer of kept.toSorted((a, b) => b.share - a.share).slice(0, MAX_SECOND_CHANCES)) {
    const without = kept.filter((other) => other !== layer);
    if (without.length && meets(await judged(without), options)) kept = without;
  }
  return { kept, ranking };
}

/** Ranking runs the model once for each layer, so on few samples. */
const RANKING_SAMPLES = 24;

export function quickJudge(original: Graph, data: Dataset): Promise<Judge> {
  return makeJudge(original, data.take(RANKING_SAMPLES));
}

export async function meetBudget(
  { name, graph }: ModelFile,
  refined: Refined,
  data: Dataset,
  settings: Settings,
): ReturnType<typeof searchBudget> {
  if (!settings.budget) return { kept: [] };
  const judges = { full: await makeJudge(graph, data), quick: await quickJudge(graph, data) };
  return searchBudget(name, refined, { ...settings, ...settings.budget }, judges);
}
