/**
 * The front of mixed 4-bit and 8-bit weights, by a knapsack over bytes.
 *
 * Every matrix is first rounded to 4 bits. A sensitivity analysis then predicts how much each one's rounding error
 * harms the outputs, and those with the most error per byte are *promoted* to 8 bits. An accuracy target promotes more
 * of them, and a size limit promotes as many as fit.
 */

import { explainRuntimeTooOld } from '../../../backends/targets/runtime-versions.js';
import type { Settings } from '../../../backends/targets/settings.js';
import type { LayerConfig } from '../../../common/api/plan.js';
import type { Job } from '../../../common/job.js';
import { roundUp, sum } from '../../../common/math.js';
import type { MatrixSensitivity } from '../../../models/protocols/protocol.js';
import type { ModelMatrix } from '../../../passes/patterns/weight-matrices.js';
import {
  countMatrixWeights,
  findMatrixUse,
  INT4_GROUPWISE,
  listDistinctMatrices,
  MatrixMap,
} from '../../../passes/patterns/weight-matrices.js';
import type { PreparedModel, PreparedPart } from '../../prepare/prepared-model.js';
import type { RunContext } from '../../prepare/run-context.js';
import { toModelInputs } from '../../prepare/sample-sources.js';
import { INT4_DEFAULTS } from '../../schemes/defaults.js';
import type { MatrixQuantizer } from '../../schemes/matmul/matrix-quantizer.js';
import { getScheme } from '../../schemes/registry.js';
import { W4_GROUP } from '../../schemes/w4-group.js';
import { W8_GROUP } from '../../schemes/w8-group.js';
import type { Promotion } from '../selection/promotions.js';
import { selectPromotions, sortByErrorPerByte } from '../selection/promotions.js';
import { analyzeMatrixSensitivity, predictErrorPerOutputChannel } from '../sensitivity/matrix-sensitivity.js';
import type { LayerGroup } from './default-configs.js';
import { DefaultConfigs, groupLayers } from './default-configs.js';
import type { Candidate, Front } from './front.js';

/** The fraction of its 4-bit squared error that a matrix keeps in 8 bits. Each extra bit divides that error by 4. */
const INT8_TO_INT4_ERROR_RATIO = 4 ** -4;

/** A group of layers that gets 4 bits unless it is promoted. */
interface Int4Group extends LayerGroup {
  matrices: ModelMatrix[];
  /** Its configuration if all its output channels are promoted. */
  promotedConfig: LayerConfig;
}

/** A possible promotion of a range of a group's output channels: the `bytes` that it costs, and the `error` that it removes. */
interface RangePromotion extends Promotion {
  group: Int4Group;
  range: [from: number, to: number];
}

const sumBytes = (promotions: readonly Promotion[]): number => sum(promotions.map(({ bytes }) => bytes));
const sumErrors = (promotions: readonly Promotion[]): number => sum(promotions.map(({ error }) => error));

/**
 * Splits a group's output channels into the ranges that can be promoted separately. Only a single, very large matrix gets
 * more than one. That is normally a token embedding or an LM head, whose output channels are tokens that differ widely
 * in sensitivity.
 */
function splitIntoRanges({ matrices }: Int4Group, totalWeights: number): RangePromotion['range'][] {
  const { minWeightShare, minOutputChannels, maxSlices, channelMultiple } = INT4_DEFAULTS.slicing;
  const outputChannels = Math.max(...matrices.map(({ matrix }) => matrix.outputChannels));
  const isLarge =
    matrices.length === 1 &&
    countMatrixWeights(matrices) > minWeightShare * totalWeights &&
    outputChannels >= minOutputChannels;
  const length = roundUp(outputChannels / (isLarge ? maxSlices : 1), channelMultiple);
  return Array.from({ length: Math.ceil(outputChannels / length) }, (_, index) => [
    index * length,
    Math.min(outputChannels, (index + 1) * length),
  ]);
}

/** The predicted error of each output channel of each matrix in 4 bits. A matrix that the analysis did not reach has none. */
type ChannelErrors = MatrixMap<Float64Array | undefined>;

/**
 * Lists every possible promotion. A matrix whose sensitivity was not measured is assumed to have the mean error per byte,
 * or a multiple of that if it is an embedding.
 */
function listPromotions(
  groups: readonly Int4Group[],
  channelErrors: ChannelErrors,
  allowsRanges: boolean,
): RangePromotion[] {
  // No matrix is a large share of an infinite total, so none is then split.
  const totalWeights = allowsRanges ? countMatrixWeights(groups.flatMap(({ matrices }) => matrices)) : Infinity;
  const promotions = groups.flatMap((group) =>
    splitIntoRanges(group, totalWeights).map((range) => {
      const [from, to] = range;
      const errors = group.matrices.flatMap(({ matrix }) => channelErrors.get(matrix) ?? []);
      const weightCounts = group.matrices.map(
        ({ matrix }) => (Math.min(to, matrix.outputChannels) - from) * matrix.inputChannels,
      );
      const error = errors.length ? sum(errors.map((byChannel) => sum([...byChannel.subarray(from, to)]))) : undefined;
      // Promotion adds half a byte to each weight.
      return { group, range, bytes: sum(weightCounts) / 2, error };
    }),
  );
  const measured = promotions.flatMap(({ error, bytes }) => (error === undefined ? [] : { error, bytes }));
  const meanErrorPerByte = sumErrors(measured) / sumBytes(measured) || 1;
  return promotions.map(({ error, ...promotion }) => {
    const factor = isEmbedding(promotion.group) ? INT4_DEFAULTS.unmeasuredEmbeddingErrorFactor : 1;
    return { ...promotion, error: error ?? meanErrorPerByte * promotion.bytes * factor };
  });
}

const isEmbedding = ({ matrices }: Int4Group): boolean => matrices.some((matrix) => matrix.isEmbedding);

/** Selects the promotions that are made when there is no accuracy target or size limit, in order of error per byte. */
function selectDefaultPromotions(promotions: readonly RangePromotion[]): RangePromotion[] {
  const minErrorPerByte = (INT4_DEFAULTS.minRelativeErrorToPromote * sumErrors(promotions)) / sumBytes(promotions);
  const maxBytes = INT4_DEFAULTS.maxPromotedShare * sumBytes(promotions);
  const ranked = sortByErrorPerByte(promotions).filter(({ bytes, error }) => error / bytes > minErrorPerByte);
  return ranked.filter((_, rank) => sumBytes(ranked.slice(0, rank)) < maxBytes);
}

function logPromotions(promotions: readonly RangePromotion[], job: Job): void {
  const totalError = sumErrors(promotions);
  for (const { group, range, bytes, error } of sortByErrorPerByte(promotions)) {
    const errorPercent = ((100 * error) / totalError).toFixed(2);
    const name = `${group.nodes[0].names[0]}[${range.join(':')}]`;
    job.log(`In 4 bits, ${name} saves ${bytes} bytes and causes ${errorPercent}% of the error`);
  }
}

/** Returns the configuration of a group of which these ranges are promoted. Adjacent ranges are joined. */
function configureGroup(
  { matrices, promotedConfig }: Int4Group,
  ranges: readonly RangePromotion['range'][],
): LayerConfig {
  const int8Channels: RangePromotion['range'][] = [];
  for (const [from, to] of ranges.toSorted((a, b) => a[0] - b[0])) {
    const previous = int8Channels.at(-1);
    if (previous?.[1] === from) previous[1] = to;
    else int8Channels.push([from, to]);
  }
  if (!int8Channels.length) return { scheme: W4_GROUP.name };
  const promotedCount = sum(int8Channels.map(([from, to]) => to - from));
  const isFullyPromoted = matrices.every(({ matrix }) => promotedCount >= matrix.outputChannels);
  return isFullyPromoted ? promotedConfig : { scheme: W4_GROUP.name, int8Channels };
}

/** The sensitivities of each model that has been analyzed, since several variants of a model can share one preparation. */
const sensitivitiesByModel = new WeakMap<PreparedModel, MatrixSensitivity[]>();

/** Measures the sensitivity of each use of a matrix in these parts. Without real samples, there are none. */
async function measureSensitivities(
  parts: readonly PreparedPart[],
  model: PreparedModel,
  run: RunContext,
): Promise<MatrixSensitivity[]> {
  const { protocol, baseline, sources, job } = run;
  if (sources.isSynthetic) return [];
  job.enterStep('choose');
  const sensitivities =
    sensitivitiesByModel.get(model) ??
    (await protocol.measureSensitivities({
      graphs: model.parts.map((part) => (parts.includes(part) ? part.unfusedGraph : part.part.file.graph)),
      graphsToAnalyze: parts.map(({ unfusedGraph }) => unfusedGraph),
      // Some model families pack several samples into one input.
      data: toModelInputs(run, parts[0].samples.calibration, sources.calib),
      baseline,
      analyze: analyzeMatrixSensitivity,
      job,
    }));
  sensitivitiesByModel.set(model, sensitivities);
  if (!sensitivities.length)
    job.warn(`Sensitivity analysis failed on ${run.model.name}, so its embeddings get 8 bits and its layers get 4.`);
  return sensitivities;
}

/** Rounds the groups' matrices to 4 bits, and predicts what each output channel then adds to the model's error. */
async function predictChannelErrors(
  groups: readonly Int4Group[],
  sensitivities: readonly MatrixSensitivity[],
  quantizer: MatrixQuantizer,
): Promise<ChannelErrors> {
  const usesByMatrix = new MatrixMap<MatrixSensitivity[]>();
  for (const use of sensitivities) usesByMatrix.set(use.matrix, [...(usesByMatrix.get(use.matrix) ?? []), use]);
  const matrices = sensitivities.length ? groups.flatMap((group) => group.matrices) : [];
  const weights = await quantizer.quantize(matrices.map((matrix) => [{ ...matrix, format: INT4_GROUPWISE }]));
  const channelErrors: ChannelErrors = new MatrixMap();
  for (const [index, { matrix }] of matrices.entries()) {
    // The residual is the matrix's rounding error.
    const residual = weights[index][0]?.slices[0].residual;
    channelErrors.set(matrix, residual && predictErrorPerOutputChannel(residual, usesByMatrix.get(matrix)));
  }
  return channelErrors;
}

/**
 * Returns the configuration of a fully promoted group. Dynamic quantization is faster than group-wise weights, but a little
 * less accurate, so an accuracy target or a size limit prefers the latter. An older runtime may have no kernel for them.
 */
function choosePromotedConfig(group: LayerGroup, defaults: DefaultConfigs, settings: Settings): LayerConfig {
  const prefersAccuracy = settings.accuracyTarget !== undefined || settings.maxBytes !== undefined;
  const groupWise = defaults.choose(group, (scheme) => scheme === W8_GROUP);
  if (prefersAccuracy && getScheme(groupWise) === W8_GROUP) return groupWise;
  return defaults.choose(group, (scheme) => scheme !== W4_GROUP);
}

/** Returns the front of the parts whose leading scheme is `w4-group`. They share one, so that bytes go where they help most. */
export async function createInt4Front(
  parts: readonly PreparedPart[],
  model: PreparedModel,
  run: RunContext,
): Promise<Front> {
  const { settings, job } = run;
  const defaults = new DefaultConfigs(parts, parts[0].schemes, settings);
  const baseConfigs = new Map<string, LayerConfig>();
  const groups: Int4Group[] = [];
  for (const group of groupLayers(parts.flatMap(({ layers }) => layers))) {
    const config = defaults.choose(group);
    for (const [name, layerConfig] of defaults.expand(group, config)) baseConfigs.set(name, layerConfig);
    if (group.pin || getScheme(config) !== W4_GROUP) continue;
    const promotedConfig = choosePromotedConfig(group, defaults, settings);
    const uses = [...group.nodes, ...group.tiedLookups].flatMap(({ node }) => findMatrixUse(node) ?? []);
    if (getScheme(promotedConfig).quantize)
      groups.push({ ...group, matrices: listDistinctMatrices(uses), promotedConfig });
  }

  const quantizer = model.getMatrixQuantizer(parts[0]);
  // The steps are shown in order, so calibration comes before the analysis.
  await quantizer.getContext();
  const sensitivities = groups.length ? await measureSensitivities(parts, model, run) : [];
  const channelErrors = await predictChannelErrors(groups, sensitivities, quantizer);
  // A promoted range is group-wise int8, which an older runtime runs slowly.
  const allowsRanges = explainRuntimeTooOld(settings, 'group-wise 8-bit weights') === undefined;
  const promotions = listPromotions(groups, channelErrors, allowsRanges);
  logPromotions(promotions, job);

  const promotedBytes = new WeakMap<Candidate, number>();
  const toCandidate = (selected: readonly RangePromotion[]): Candidate => {
    const promotedConfigs = [...new Set(selected.map(({ group }) => group))].flatMap((group) => {
      const ranges = selected.filter((promotion) => promotion.group === group).map(({ range }) => range);
      return defaults.expand(group, configureGroup(group, ranges));
    });
    // The error is that of the ranges left in 4 bits, plus what all would still cause in 8 bits.
    const remaining = promotions.filter((promotion) => !selected.includes(promotion));
    const error = sumErrors(remaining) + INT8_TO_INT4_ERROR_RATIO * sumErrors(promotions);
    const candidate: Candidate = {
      layers: new Map([...baseConfigs, ...promotedConfigs]),
      tradeOff: 'most-accurate',
      error,
    };
    promotedBytes.set(candidate, sumBytes(selected));
    return candidate;
  };
  const defaultPromotions = sensitivities.length
    ? selectDefaultPromotions(promotions)
    : promotions.filter(({ group }) => isEmbedding(group));
  const others = sortByErrorPerByte(promotions.filter((promotion) => !defaultPromotions.includes(promotion)));
  const defaultCandidate = toCandidate(defaultPromotions);
  return {
    parts,
    defaultCandidate,
    listCandidates: () => [
      defaultCandidate,
      ...others.map((_, index) => toCandidate([...defaultPromotions, ...others.slice(0, index + 1)])),
    ],
    mostAccurateDescription: 'even in 8 bits',
    promotions: {
      countBytes: (candidate) => promotedBytes.get(candidate) ?? 0,
      reallocate: (_, bytes) => toCandidate(selectPromotions(promotions, bytes)),
    },
  };
}
