import { quantile, sum } from '../../../common/math.js';
import { pickEvenly } from '../../../data/files/folder.js';
import { argmax } from '../../../evaluation/tasks/columns.js';
import { getMatrixStrides, type LoadedMatrix } from '../../../passes/patterns/weight-matrices.js';
import { computeAbsMax } from '../../rounding/scales.js';
import { applyHadamardRotation, ROTATION_SIZES } from './hadamard-rotation.js';

/**
 * The runtime rounds a layer's input as it runs, so one outlier coarsens its whole block or tensor. These are the steps
 * before a layer that prevent it, in their order. Each is undone in the weights, in the bias or after the layer.
 */
export interface ActivationTransforms {
  /** Taken from each channel first. */
  means?: Float32Array;
  /** Each channel is then multiplied by this, as in SmoothQuant (Xiao et al., 2023). */
  smoothingScales?: Float32Array;
  /** These channels bypass the blocks, through a small MatMul in float. */
  outlierChannels?: number[];
  /** Each block of this many channels is multiplied by a Hadamard matrix. */
  rotationSize?: number;
  /** Each token is divided by its own peak. */
  perToken?: boolean;
}

/** What each step costs, and the share of a layer's noise that it must take away for each unit of that. */
const BY_NODES = { means: 1, gains: 1, outliers: 2, perToken: 1, rotation: 1, rotated: 1 / 128 };
const PRICES = {
  // A decode step waits for its weights, so a step costs it only a node. Blocks have less time to spare.
  decode: { ...BY_NODES, saving: 0.06 },
  blocks: { ...BY_NODES, saving: 0.3 },
  // Beside four bits, a step's bytes and time are better spent on widening another layer.
  promoted: { ...BY_NODES, saving: 0.15 },
  // On many tokens, what counts is each pass over them, and a rotation's arithmetic.
  encode: { means: 1.2, gains: 0.7, outliers: 2.5, perToken: 2.4, rotation: 0.3, rotated: 1 / 20, saving: 0.15 },
};

/** The passes were priced beside layers of this width. Beside a narrower one they are a larger share of the time. */
const PRICED_WIDTH = 768;
/** A channel is an outlier at this many times the median one's size. No more than this share of them go apart. */
const OUTLIER = { factor: 4, share: 1 / 48 };
/** A decoder's first token can be a thousand times as large as the others. It counts as this many times the median. */
const LARGEST_ROW = 3;
/** No gain is further than this from the median one, since a channel may be quiet only on the samples. */
const LARGEST_GAIN = 16;
/**
 * With one scale for each output, a channel that is made smaller coarsens every output that has a large weight on it.
 * Those are few, and the sample of outputs misses them. Gains down to a sixteenth cost MPNet 5 dB.
 */
const LEAST_DYNAMIC_GAIN = 0.4;
const STUDIED_OUTPUTS = 48;
const STUDIED_ROWS = 48;
/** Weights that must not saturate lose half a bit. */
const UNSATURATED_BITS = 7.5;

export function computeSquaredNorm(row: Float32Array, from = 0, to = row.length): number {
  let energy = 0;
  for (let k = from; k < to; k++) energy += row[k] * row[k];
  return energy;
}

export function capMassiveActivations(rows: readonly Float32Array[]): Float32Array[] {
  const norms = rows.map((row) => Math.sqrt(computeSquaredNorm(row)));
  const most = LARGEST_ROW * quantile(norms, 0.5);
  return rows.map((row, at) => (norms[at] > most ? row.map((x) => (x * most) / norms[at]) : row));
}

function meansOf(rows: readonly Float32Array[]): Float32Array {
  const means = new Float32Array(rows[0].length);
  for (const row of rows) for (let k = 0; k < row.length; k++) means[k] += row[k] / rows.length;
  return means;
}

/** The root mean square of each channel, around `means`. */
export function computeChannelRms(rows: readonly Float32Array[], means?: Float32Array): Float32Array {
  const squares = new Float32Array(rows[0].length);
  for (const row of rows) for (let k = 0; k < row.length; k++) squares[k] += (row[k] - (means ? means[k] : 0)) ** 2;
  return squares.map((total) => Math.sqrt(total / rows.length));
}

/** The weights of some outputs, at even steps. */
function someOutputs(matrix: LoadedMatrix): Float32Array[] {
  const strides = getMatrixStrides(matrix);
  const count = Math.min(STUDIED_OUTPUTS, matrix.outputs);
  return Array.from({ length: count }, (_, at) => {
    const start = Math.floor((at * matrix.outputs) / count) * strides.output;
    return new Float32Array(matrix.inputs).map((_, k) => matrix.values[start + k * strides.input]);
  });
}

/** For each block, the mean over the rows of its squared peak, and of its energy. */
function blockFigures(rows: readonly Float32Array[], block: number): { peak: number; energy: number }[] {
  return Array.from({ length: Math.ceil(rows[0].length / block) }, (_, index) => {
    const [from, to] = [index * block, Math.min(rows[0].length, (index + 1) * block)];
    const meanOf = (figure: (row: Float32Array) => number): number => sum(rows.map(figure)) / rows.length;
    return {
      peak: meanOf((row) => computeAbsMax(row, from, to) ** 2),
      energy: meanOf((row) => computeSquaredNorm(row, from, to)),
    };
  });
}

/** A copy of a row with each channel times its factor, and then rotated. */
export function transformRow(
  row: Float32Array,
  factors: Float32Array,
  rotation?: number,
  means?: Float32Array,
): Float32Array {
  const result = new Float32Array(row.length);
  for (let k = 0; k < row.length; k++) result[k] = (means ? row[k] - means[k] : row[k]) * factors[k];
  return rotation ? applyHadamardRotation(result, rotation) : result;
}

/** The rows as the layer's kernel gets them. */
export function applyActivationTransforms(rows: readonly Float32Array[], steps: ActivationTransforms): Float32Array[] {
  const factors = computeInputFactors(steps, rows[0]?.length ?? 0);
  return rows.map((row) => transformRow(row, factors, steps.rotationSize, steps.means));
}

/** What the input is multiplied by on its way to the blocks. */
export function computeInputFactors(
  { smoothingScales: gains, outlierChannels: outliers = [] }: ActivationTransforms,
  inputs: number,
): Float32Array {
  const factors = gains?.slice() ?? new Float32Array(inputs).fill(1);
  for (const k of outliers) factors[k] = 0;
  return factors;
}

/** What the weights are multiplied by. A table keeps its outlier channels, which its lookups need. */
export function computeWeightFactors(
  { smoothingScales: gains, outlierChannels: outliers = [] }: ActivationTransforms,
  inputs: number,
  isTable: boolean,
): Float32Array {
  const factors = gains?.map((gain) => 1 / gain) ?? new Float32Array(inputs).fill(1);
  if (!isTable) for (const k of outliers) factors[k] = 0;
  return factors;
}

/** Input and weights then have the same size in each channel, which gives the least sum of their two noises. */
function balancingGains(inputSizes: Float32Array, weightSizes: Float32Array, least: number): Float32Array {
  const gains = inputSizes.map((size, k) => Math.sqrt((weightSizes[k] + 1e-20) / (size + 1e-20)));
  const usual = quantile([...gains], 0.5);
  return gains.map((gain) => Math.min(LARGEST_GAIN, Math.max(least, gain / usual)));
}

function outlierChannels(sizes: Float32Array, gains?: Float32Array): number[] {
  const levels = [...sizes].map((size, k) => size * (gains?.[k] ?? 1));
  const least = OUTLIER.factor * quantile(levels, 0.5);
  const largestFirst = [...levels.keys()].filter((k) => levels[k] > least).sort((a, b) => levels[b] - levels[a]);
  return largestFirst.slice(0, Math.ceil(OUTLIER.share * sizes.length)).sort((a, b) => a - b);
}

/** How a matrix is rounded. With no `block`, each output has one scale, and the input gets dynamic quantization. */
export interface WeightFormat {
  bits: 4 | 8;
  groupSize?: number;
}

/** A layer's input, and the weights of some of its outputs. */
interface Operands {
  rows: readonly Float32Array[];
  /** Those that stand out most. They set the range for all that are read with them. */
  extreme: readonly Float32Array[];
  outputs: readonly Float32Array[];
  isTable: boolean;
}

/** Each side's step follows its peak, and its rounding errors are multiplied by the other side's values. */
function noiseOf(
  { rows, extreme, outputs, isTable }: Operands,
  steps: ActivationTransforms,
  { bits, groupSize: block }: WeightFormat,
): number {
  const [{ length }] = rows;
  const factors = computeWeightFactors(steps, length, isTable);
  const own = applyActivationTransforms(rows, steps);
  const ofInput = blockFigures(own, block ?? length);
  const ofWeights = blockFigures(
    outputs.map((row) => transformRow(row, factors, steps.rotationSize)),
    block ?? length,
  );
  const peaks = [...own, ...applyActivationTransforms(extreme, steps)].map((row) => computeAbsMax(row, 0, length) ** 2);
  const shared = block || steps.perToken ? undefined : Math.max(...peaks);
  const coarser = 4 ** (8 - (block ? bits : UNSATURATED_BITS));
  return sum(
    ofInput.map(
      ({ peak, energy }, at) => (shared ?? peak) * ofWeights[at].energy + coarser * ofWeights[at].peak * energy,
    ),
  );
}

function costOf(
  { means, smoothingScales: gains, outlierChannels: outliers, rotationSize: rotation, perToken }: ActivationTransforms,
  price: typeof PRICES.decode,
): number {
  const byChannel = (means ? price.means : 0) + (gains || outliers ? price.gains : 0) + (outliers ? price.outliers : 0);
  return byChannel + (rotation ? price.rotation + rotation * price.rotated : 0) + (perToken ? price.perToken : 0);
}

/** What a layer's steps must suit. */
export interface TransformConstraints {
  /** Some token is all zeros, as padding may be. Centring would leave it a small error, which an RMSNorm blows up. */
  keepsZeros?: boolean;
  /** For dynamic quantization. */
  costProfile?: 'decode' | 'encode' | 'promoted';
}

/**
 * The steps that pay for themselves on these rows. A table takes no gains, which would coarsen its lookups. A rotation's
 * block must divide `width`.
 */
export function chooseActivationTransforms(
  matrix: LoadedMatrix,
  sampled: readonly Float32Array[],
  layer: WeightFormat & TransformConstraints & { isEmbedding: boolean; width?: number },
): ActivationTransforms {
  const {
    isEmbedding: isTable,
    keepsZeros,
    costProfile: pricing = 'promoted',
    width = matrix.inputs,
    ...rounded
  } = layer;
  const price = PRICES[rounded.groupSize ? 'blocks' : pricing];
  const isByPasses = price === PRICES.encode;
  const dearer = isByPasses ? Math.max(1, PRICED_WIDTH / Math.min(matrix.inputs, matrix.outputs)) : 1;
  if (!sampled.length) return {};
  const all = capMassiveActivations(sampled);
  const outputs = someOutputs(matrix);
  const sizes = computeChannelRms(all);
  const oddness = (row: Float32Array): number => computeSquaredNorm(row.map((x, k) => x / (sizes[k] || 1)));
  const extreme = [computeSquaredNorm, oddness].map(
    (measure) => sampled[argmax(Float32Array.from(sampled, (row) => measure(row)))],
  );
  const operands = { rows: pickEvenly(all, STUDIED_ROWS).picked, extreme, outputs, isTable };
  const best = (candidates: readonly ActivationTransforms[]): ActivationTransforms => {
    const losses = candidates.map(
      (steps) => noiseOf(operands, steps, rounded) / (1 - price.saving) ** (dearer * costOf(steps, price)),
    );
    return candidates[losses.indexOf(Math.min(...losses))] ?? {};
  };
  const byChannel = (keepsZeros ? [undefined] : [undefined, meansOf(all)]).flatMap((means): ActivationTransforms[] => {
    const spreads = computeChannelRms(all, means);
    const gains = isTable
      ? undefined
      : balancingGains(spreads, computeChannelRms(outputs), rounded.groupSize ? 1 / LARGEST_GAIN : LEAST_DYNAMIC_GAIN);
    const outliers = outlierChannels(spreads, gains);
    return [
      { means },
      ...(gains ? [{ means, smoothingScales: gains }] : []),
      ...(outliers.length ? [{ means, smoothingScales: gains, outlierChannels: outliers }] : []),
    ];
  });
  const rotations = ROTATION_SIZES.filter((size) => width % size === 0);
  const perToken = rounded.groupSize ? [false] : [false, true];
  // The steps by channel are chosen once without a rotation, and once with all that could follow them.
  const turned = best(
    byChannel.map((steps) => ({ ...steps, rotationSize: rotations.at(-1), perToken: perToken.at(-1) })),
  );
  const variants = rotations.flatMap((rotation) =>
    perToken.map((own) => ({ ...turned, rotationSize: rotation, perToken: own })),
  );
  return best([best(byChannel), ...variants]);
}
