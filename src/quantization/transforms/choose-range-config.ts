import type { Job } from '../../common/job.js';
import { decibels, sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Baseline } from '../../evaluation/fidelity/baseline.js';
import { summarizeErrors } from '../../evaluation/fidelity/error-summary.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { ChannelRanges } from '../observers/calibration-ranges.js';
import type { MinMaxByTensor, MinMaxStatistics } from '../observers/min-max.js';
import { computeClippingRatio } from './clipping-ratio.js';
import type { EqualizedGraph, RangeConfig } from './cross-layer-equalization.js';

export const ALL_OPTIMIZATION_STEPS = [
  'range-margin',
  'equalization-scales',
  'equalization-offsets',
  'clipping',
  'bias-correction',
  'gptq',
] as const;

export type OptimizationStep = (typeof ALL_OPTIMIZATION_STEPS)[number];

/** Clipping errors all have one sign and fall on the strongest responses, so the next layer does not average them out. */
const CLIPPING_COST = 4;
/** For data whose peaks move further than the samples show. */
const WIDE_HEADROOM = 2;
/** Ordinary samples peak within this many times the median one. It is only a candidate, kept where the outputs gain. */
const TRIM = 1.5;
/** Speech is heard on a logarithmic scale. Its quiet parts need fine steps, and its loud ones mask their own clipping. */
const SPEECH = { trims: [0.8, 0.55, 0.4, 0.28], judges: 6 };
/** Trimming is tried only if some tensor's largest peak is this many times its typical one. */
const RARE_PEAK = 3;
/**
 * A transformer's trials are slow, so it has none where clipping is less than this share of its rounding noise. A CNN
 * always has them: that mean hid a clipped tensor which cost a text detector 2 dB.
 */
const LEAST_CLIPPING = 0.02;
/** How many samples of each sort judge it. */
const TRIM_JUDGES = { rare: 8, usual: 16 };

export interface RangeConfigSearch {
  baseline: Baseline;
  job: Job;
  data: Dataset;
  heldOut: Dataset;
  steps: readonly OptimizationStep[];
  minMax: MinMaxByTensor;
  /** Without the held-out samples. */
  minMaxWithoutHeldOut: MinMaxByTensor;
  samplesByRarity: readonly string[];
  /**
   * Most layers are on tokens, and have a scale for each output. Gains then cost the weights far less than they spare the
   * inputs. Trimming gained 0.3 dB at most on BERT and ViT-B, for a fifth of the whole time.
   */
  isTransformer: boolean;
  /** In a model that speaks, the tensors that run at about the rate of its sound. */
  waveforms: ReadonlySet<string>;
  /** What all the samples needed of each tensor. */
  observedRanges: ReadonlyMap<string, ChannelRanges>;
  equalize(recipe: RangeConfig, extremes: MinMaxByTensor): Promise<EqualizedGraph>;
  /** A quantized model, with weights rounded the quick way. */
  buildTrial(equalized: EqualizedGraph, stage: string): Promise<Graph>;
}

const errorOf = (tally: MetricAccumulator): number => summarizeErrors(tally).meanError;

/** Each sample's share of a tally's error. */
function errorsBySample(tally: MetricAccumulator): number[] {
  const parts = tally.groupEnergies().map(({ signal, noise }) => ({ noise, total: sum(signal) || 1 }));
  return parts[0].noise.map((_, sample) => sum(parts.map(({ noise, total }) => noise[sample] / total)));
}

/** Error over signal, in the mean over the parts, where each example stands for this many. */
function weightedError(tally: MetricAccumulator, weights: readonly number[]): number {
  const total = (energies: readonly number[]): number => sum(energies.map((energy, at) => energy * weights[at]));
  const parts = tally.groupEnergies();
  return sum(parts.map(({ signal, noise }) => total(noise) / (total(signal) || 1))) / parts.length;
}

/** On a few samples, one odd one can decide the total. A win must be by half, or by two standard errors. */
export function winsClearly(challenger: MetricAccumulator, holder: MetricAccumulator): boolean {
  const held = errorsBySample(holder);
  const savings = errorsBySample(challenger).map((error, i) => held[i] - error);
  const total = sum(savings);
  const standardError = Math.sqrt(sum(savings.map((saving) => (saving - total / savings.length) ** 2)));
  return errorOf(challenger) < errorOf(holder) / 2 || total > 2 * standardError;
}

async function tryOut(
  { buildTrial: trial, baseline }: RangeConfigSearch,
  what: string,
  equalized: EqualizedGraph,
  data: Dataset,
): Promise<MetricAccumulator> {
  return baseline.evaluateCandidate([await trial(equalized, `Building with ${what}`)], data, `Trying ${what}`);
}

const inDecibels = (error: number): string => `${decibels(1, error).toFixed(1)} dB`;

/** Equalizing hurts through channels that fire on new samples, which only held-out ones can show. */
async function chooseRanges(search: RangeConfigSearch, equalized: RangeConfig): Promise<RangeConfig> {
  const { equalize, minMaxWithoutHeldOut: fitted, observedRanges: seen, heldOut, steps, job } = search;
  const first = await equalize(equalized, fitted);
  if (search.isTransformer && computeClippingRatio(first, seen, heldOut.size) < LEAST_CLIPPING) return equalized;
  const candidates: [string, RangeConfig][] = [['equalized ranges', equalized]];
  if (steps.includes('range-margin')) candidates.push(['wide headroom', { ...equalized, minMargin: WIDE_HEADROOM }]);
  candidates.push(['plain ranges', {}]);

  let winner: { recipe: RangeConfig; tally: MetricAccumulator } | undefined;
  for (const [what, recipe] of candidates) {
    const tally = await tryOut(search, what, winner ? await equalize(recipe, fitted) : first, heldOut);
    job.log(`The recipe with ${what} has ${inDecibels(errorOf(tally))}`);
    if (!winner || winsClearly(tally, winner.tally)) winner = { recipe, tally };
  }
  return winner?.recipe ?? {};
}

/** Trimming hurts on the rare samples that it clips. So it is judged on the rarest, and on a few that stand for the rest. */
async function chooseTrimming(search: RangeConfigSearch, recipes: readonly RangeConfig[]): Promise<RangeConfig> {
  const { equalize, minMax: all, data, samplesByRarity: byRarity, job } = search;
  const rare = byRarity.slice(0, TRIM_JUDGES.rare);
  const usual = data.without(...rare).take(TRIM_JUDGES.usual);
  const weightOf = (sample: string): number => (rare.includes(sample) ? 1 : (data.size - rare.length) / usual.size);
  let best = { recipe: recipes[0], error: Infinity };
  for (const recipe of recipes) {
    const what = recipe.clipFactor ? `peaks cut at ${recipe.clipFactor} times the usual` : 'rare peaks kept';
    const tally = await tryOut(search, what, await equalize(recipe, all), data.only(...rare, ...usual.names));
    const error = weightedError(
      tally,
      tally.evaluatedExamples.map(({ sample }) => weightOf(sample)),
    );
    job.log(`The recipe with ${what} has ${inDecibels(error)}`);
    if (error >= best.error) break;
    best = { recipe, error };
  }
  return best.recipe;
}

function hasRarePeaks({ high, low }: MinMaxStatistics): boolean {
  return [high, low].some(({ median: typical, largest }) => typical > 0 && largest > RARE_PEAK * typical);
}

/** Each refinement that can hurt is kept only where the model's outputs show that it helps. */
export async function chooseRangeConfig(search: RangeConfigSearch): Promise<RangeConfig> {
  const { steps, minMax: all, data, waveforms } = search;
  const encoding = {
    equalizationScales: steps.includes('equalization-scales'),
    equalizationOffsets: steps.includes('equalization-offsets'),
  };
  const trims = steps.includes('clipping');
  if (trims && waveforms.size) {
    const recipes = SPEECH.trims.map((trim) => ({ ...encoding, clipFactor: trim, clippedTensors: waveforms }));
    return chooseTrimming({ ...search, data: data.take(SPEECH.judges), samplesByRarity: [] }, recipes);
  }
  const recipe = await chooseRanges(search, {
    ...encoding,
    clippingCost: steps.includes('range-margin') ? CLIPPING_COST : undefined,
  });
  return trims && !search.isTransformer && [...all.values()].some(hasRarePeaks)
    ? chooseTrimming(search, [recipe, { ...recipe, clipFactor: TRIM }])
    : recipe;
}
