import { quantile, sum } from '../support/math.js';
import { FOUR_BITS, type Matrix, stridesOf } from './uses.js';

/**
 * The runtime rounds a layer's input in the same blocks as its weights, so one outlier channel coarsens its whole block.
 * These are the steps before a layer that prevent it. Each is undone in the weights or the bias.
 */
export interface Conditioning {
  /** Taken from each channel first. */
  means?: Float32Array;
  /** Each channel is then multiplied by this, as in SmoothQuant (Xiao et al., 2023). */
  gains?: Float32Array;
  /** These channels bypass the blocks, through a small MatMul in float. */
  outliers?: number[];
}

/** A step is one more node for every token, so it must take away this share of a layer's noise. */
const LEAST_SAVING = 0.3;
/** A channel is an outlier at this many times the median one's size. No more than this share of them go apart. */
const OUTLIER = { factor: 4, share: 1 / 48 };
/** A decoder's first token can be a thousand times as large as the others. It counts as this many times the median. */
const LARGEST_ROW = 3;
/** No gain is further than this from the median one, since a channel may be quiet only on the samples. */
const LARGEST_GAIN = 16;
const STUDIED_OUTPUTS = 48;
/** Weights that must not saturate lose up to a bit. */
const UNSATURATED_BITS = 7;

function energyOf(row: Float32Array): number {
  let energy = 0;
  for (let k = 0; k < row.length; k++) energy += row[k] * row[k];
  return energy;
}

export function withoutGiants(rows: readonly Float32Array[]): Float32Array[] {
  const norms = rows.map((row) => Math.sqrt(energyOf(row)));
  const most = LARGEST_ROW * quantile(norms, 0.5);
  return rows.map((row, at) => (norms[at] > most ? row.map((x) => (x * most) / norms[at]) : row));
}

function meansOf(rows: readonly Float32Array[]): Float32Array {
  const means = new Float32Array(rows[0].length);
  for (const row of rows) for (let k = 0; k < row.length; k++) means[k] += row[k] / rows.length;
  return means;
}

/** The root mean square of each channel, around `means`. */
export function sizesOf(rows: readonly Float32Array[], means?: Float32Array): Float32Array {
  const squares = new Float32Array(rows[0].length);
  for (const row of rows) for (let k = 0; k < row.length; k++) squares[k] += (row[k] - (means ? means[k] : 0)) ** 2;
  return squares.map((total) => Math.sqrt(total / rows.length));
}

/** The weights of some outputs, at even steps. */
function someOutputs(matrix: Matrix): Float32Array[] {
  const weights = matrix.tensor.floats();
  const strides = stridesOf(matrix);
  const count = Math.min(STUDIED_OUTPUTS, matrix.outputs);
  return Array.from({ length: count }, (_, at) => {
    const start = Math.floor((at * matrix.outputs) / count) * strides.output;
    return new Float32Array(matrix.inputs).map((_, k) => weights[start + k * strides.input]);
  });
}

/** For each block, the mean over the rows of its squared peak, and of its energy. */
function blockFigures(
  rows: readonly Float32Array[],
  block: number,
  factors: Float32Array,
  means?: Float32Array,
): { peak: number; energy: number }[] {
  return Array.from({ length: Math.ceil(factors.length / block) }, (_, index) => {
    let peaks = 0;
    let energy = 0;
    for (const row of rows) {
      let peak = 0;
      for (let k = index * block; k < Math.min((index + 1) * block, factors.length); k++) {
        const square = ((row[k] - (means ? means[k] : 0)) * factors[k]) ** 2;
        energy += square;
        if (square > peak) peak = square;
      }
      peaks += peak;
    }
    return { peak: peaks / rows.length, energy: energy / rows.length };
  });
}

/** What the input is multiplied by on its way to the blocks. */
export function inputFactors({ gains, outliers = [] }: Conditioning, inputs: number): Float32Array {
  const factors = gains?.slice() ?? new Float32Array(inputs).fill(1);
  for (const k of outliers) factors[k] = 0;
  return factors;
}

/** What the weights are multiplied by. A table keeps its outlier channels, which its lookups need. */
export function weightFactors({ gains, outliers = [] }: Conditioning, inputs: number, isTable: boolean): Float32Array {
  const factors = gains?.map((gain) => 1 / gain) ?? new Float32Array(inputs).fill(1);
  if (!isTable) for (const k of outliers) factors[k] = 0;
  return factors;
}

/** Input and weights then have the same size in each channel, which gives the least sum of their two noises. */
function balancingGains(inputSizes: Float32Array, weightSizes: Float32Array): Float32Array {
  const gains = inputSizes.map((size, k) => Math.sqrt((weightSizes[k] + 1e-20) / (size + 1e-20)));
  const usual = quantile([...gains], 0.5);
  return gains.map((gain) => Math.min(LARGEST_GAIN, Math.max(1 / LARGEST_GAIN, gain / usual)));
}

function outlierChannels(sizes: Float32Array, gains?: Float32Array): number[] {
  const levels = [...sizes].map((size, k) => size * (gains?.[k] ?? 1));
  const least = OUTLIER.factor * quantile(levels, 0.5);
  const largestFirst = [...levels.keys()].filter((k) => levels[k] > least).sort((a, b) => levels[b] - levels[a]);
  return largestFirst.slice(0, Math.ceil(OUTLIER.share * sizes.length)).sort((a, b) => a - b);
}

/** A layer's input, and the weights of some of its outputs. */
interface Operands {
  matrix: Matrix;
  rows: readonly Float32Array[];
  outputs: readonly Float32Array[];
  isTable: boolean;
}

/** Each side's step follows its peak, and its rounding errors are multiplied by the other side's values. */
function noiseOf(
  { matrix, rows, outputs, isTable }: Operands,
  steps: Conditioning,
  { block, bits, inputPeak }: { block: number; bits: number; inputPeak?: number },
): number {
  const ofInput = blockFigures(rows, block, inputFactors(steps, matrix.inputs), steps.means);
  const ofWeights = blockFigures(outputs, block, weightFactors(steps, matrix.inputs, isTable));
  const coarser = 4 ** (8 - bits);
  return sum(
    ofInput.map(
      ({ peak, energy }, at) => (inputPeak ?? peak) * ofWeights[at].energy + coarser * ofWeights[at].peak * energy,
    ),
  );
}

/** The noise of dynamic quantization per tensor, with outlier tokens included, and one scale for each output, as a share of four bits'. */
export function noiseOfDynamic(matrix: Matrix, sampled: readonly Float32Array[], steps: Conditioning): number {
  const operands = { matrix, rows: withoutGiants(sampled), outputs: someOutputs(matrix), isTable: false };
  const factors = inputFactors(steps, matrix.inputs);
  const inputPeak = Math.max(...sampled.map((row) => blockFigures([row], matrix.inputs, factors, steps.means)[0].peak));
  const noise = noiseOf(operands, steps, { block: matrix.inputs, bits: UNSATURATED_BITS, inputPeak });
  return noise / noiseOf(operands, steps, FOUR_BITS);
}

/** The steps that pay for themselves on these rows. A table takes no gains, which would coarsen its lookups. */
export function conditioningFor(
  matrix: Matrix,
  sampled: readonly Float32Array[],
  { block, bits = 8, isTable }: { block: number; bits?: number; isTable: boolean },
): Conditioning {
  if (!sampled.length) return {};
  const rows = withoutGiants(sampled);
  const outputs = someOutputs(matrix);

  const candidates = [undefined, meansOf(rows)].flatMap((means): Conditioning[] => {
    const sizes = sizesOf(rows, means);
    const gains = isTable ? undefined : balancingGains(sizes, sizesOf(outputs));
    const outliers = outlierChannels(sizes, gains);
    return [{ means }, ...(gains ? [{ means, gains }] : []), ...(outliers.length ? [{ means, gains, outliers }] : [])];
  });
  // Outlier channels take a Gather, a MatMul and an Add.
  const stepsIn = ({ means, gains, outliers }: Conditioning): number =>
    (means ? 1 : 0) + (gains || outliers ? 1 : 0) + (outliers ? 2 : 0);
  const losses = candidates.map(
    (steps) =>
      noiseOf({ matrix, rows, outputs, isTable }, steps, { block, bits }) / (1 - LEAST_SAVING) ** stepsIn(steps),
  );
  return candidates[losses.indexOf(Math.min(...losses))] ?? {};
}
