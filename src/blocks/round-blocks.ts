import type { Hessian } from '../calibrate/hessians.js';
import { pickEvenly } from '../data/files/folder.js';
import { Tensor, valuesAs } from '../graph/tensor.js';
import { fourBitTensor } from '../onnx/tensors.js';
import { roundByGptq } from '../refine/gptq.js';
import type { Algebra } from '../runtime/algebra.js';
import { allFinite, quantile } from '../support/math.js';
import { blockScales } from '../weights/block-scales.js';
import { denseLimit } from '../weights/limits.js';
import type { Rounder } from '../weights/rounder.js';
import { roundToNearest } from '../weights/rounder.js';
import { peakOf, weightScales } from '../weights/scales.js';
import type { Conditioning } from './conditioning.js';
import { inputFactors, sizesOf, weightFactors, withoutGiants } from './conditioning.js';
import type { Matrix } from './uses.js';
import { stridesOf } from './uses.js';

export interface BlockSize {
  bits: 4 | 8;
  block: number;
}

/** A matrix as [outputs][inputs], with a scale for each block of an output's inputs. */
export interface Blocks extends BlockSize {
  codes: Tensor;
  scales: Tensor;
  /** Each output is one block, and the input gets dynamic quantization per tensor. */
  isDynamic?: boolean;
  /** Only four bits have one. */
  residue?: Residue;
}

/** Within these, a float16 is a scale to three digits, or too small beside the largest to matter. */
const HALVES = { least: 2 ** -12, most: 2 ** 15 };
const SMALLEST_HALF = 2 ** -24;
const SMALLEST_FLOAT = 1e-30;
/** A transposition stays in the cache, in tiles of this many rows. */
const TILE = 32;

/** As [outputs][inputs], with each input's weights times its factor. */
function byOutputs(matrix: Matrix, factors: Float32Array): Float32Array {
  const { inputs, outputs } = matrix;
  const source = matrix.tensor.floats();
  const strides = stridesOf(matrix);
  const weights = new Float32Array(source.length);
  const tile = matrix.byOutput ? inputs : TILE;
  for (let first = 0; first < inputs; first += tile) {
    const end = Math.min(inputs, first + tile);
    for (let o = 0; o < outputs; o++) {
      for (let k = first; k < end; k++)
        weights[o * inputs + k] = source[o * strides.output + k * strides.input] * factors[k];
    }
  }
  return weights;
}

/** Scales in float16 add half a bit to each weight at the smallest usual block, and in float32 a whole one. */
function storedScales(scales: Float32Array, dims: number[]): Tensor {
  const largest = peakOf(scales, 0, scales.length);
  const fits = largest >= HALVES.least && largest <= HALVES.most;
  const least = fits ? SMALLEST_HALF : SMALLEST_FLOAT;
  const nonzero = scales.map((scale) => (Math.abs(scale) < least ? least : scale));
  return fits
    ? Tensor.of({ type: 'float16', dims, data: valuesAs('float16', nonzero) })
    : Tensor.from('float32', nonzero, dims);
}

/** What a matrix multiplied in calibration, and how that is conditioned. */
export interface Rounding {
  steps: Conditioning;
  isTable: boolean;
  rows: readonly Float32Array[];
  /** Rows that the Hessian does not hold. */
  heldOut: readonly Float32Array[];
  /** With them, each rounding error is carried into the weights that are not yet rounded. */
  hessian?: Hessian;
  algebra: Algebra;
}

/** What rounding leaves of a matrix, as mean squares. */
export interface Residue {
  /** In each output of a product. */
  byOutput: Float64Array;
  /** In each column of a row that is looked up. */
  byInput: Float64Array;
}

/** Enough to tell each output's error to within a fifth. */
const TRIED_ROWS = 64;

/** The rows as the blocks get them. */
function conditioned(rows: readonly Float32Array[], steps: Conditioning, inputs: number): Float32Array[] {
  const factors = inputFactors(steps, inputs);
  return rows.length
    ? withoutGiants(rows).map((row) => row.map((x, k) => (x - (steps.means?.[k] ?? 0)) * factors[k]))
    : [];
}

/** It overwrites the weights with their errors. */
async function residueOf(
  rounder: Rounder,
  codes: Int8Array,
  rows: readonly Float32Array[],
  algebra: Algebra,
): Promise<Residue> {
  const { weights, scales, block = 1 } = rounder;
  const { outputs, groupInputs: inputs } = rounder.shape;
  const residue = { byOutput: new Float64Array(outputs), byInput: new Float64Array(inputs) };
  for (let o = 0, at = 0, scale = -1; o < outputs; o++) {
    for (let k = 0; k < inputs; k++, at++) {
      if (k % block === 0) scale++;
      weights[at] -= codes[at] * scales[scale];
      residue.byInput[k] += (weights[at] * weights[at]) / outputs;
    }
  }
  const tried = pickEvenly(rows, TRIED_ROWS).picked;
  const columns = new Float32Array(inputs * tried.length).map(
    (_, at) => tried[at % tried.length][Math.floor(at / tried.length)],
  );
  const errors = await algebra.multiply(
    { rows: outputs, columns: inputs, values: weights },
    { rows: inputs, columns: tried.length, values: columns },
  );
  for (let at = 0; at < errors.length; at++)
    residue.byOutput[Math.floor(at / tried.length)] += errors[at] ** 2 / tried.length;
  return residue;
}

function compensated(rounder: Rounder, hessian: Hessian, { steps, algebra }: Rounding): Promise<Int8Array> {
  const inputs = rounder.shape.groupInputs;
  const encoding = { scale: Float64Array.from(inputFactors(steps, inputs)), shift: new Float64Array(inputs) };
  // No bias takes up the mean of the error unless the rows are centred, so it counts as one more direction.
  const own = steps.means ? hessian : { ...hessian, sums: new Float64Array(inputs) };
  return roundByGptq({ rounder, groups: 1, hessian: own, encoding }, algebra);
}

/** How much each input's error counts in the search for a scale. No input counts for nothing, since a table's lookups need all. */
function importanceOf(rows: readonly Float32Array[], inputs: number): Float32Array {
  const sizes = rows.length ? sizesOf(rows) : new Float32Array(inputs);
  const usual = quantile([...sizes], 0.5) || 1;
  return sizes.map((size) => (size / usual) ** 2 + 1);
}

/** Nothing, where some weight is not finite. Only four bits leave a residue worth knowing. */
export async function roundInBlocks(matrix: Matrix, size: BlockSize, rounding: Rounding): Promise<Blocks | undefined> {
  const { inputs, outputs } = matrix;
  const { bits, block } = size;
  const { steps, isTable, heldOut, hessian, algebra } = rounding;
  const weights = byOutputs(matrix, weightFactors(steps, inputs, isTable));
  if (!allFinite(weights)) return undefined;
  const shape = { outputs, groupInputs: inputs, taps: 1 };
  const rows = bits === 4 ? conditioned(rounding.rows, steps, inputs) : [];
  const scales = storedScales(blockScales(weights, shape, size, importanceOf(rows, inputs)), [
    outputs,
    Math.ceil(inputs / block),
  ]);
  const rounder: Rounder = { weights, scales: scales.floats(), block, shape, limit: bits === 4 ? 'nibble' : 'none' };
  const dims = [outputs, inputs];
  if (bits === 8) return { ...size, scales, codes: Tensor.of({ type: 'int8', dims, data: roundToNearest(rounder) }) };
  const codes = hessian?.rows ? await compensated(rounder, hessian, rounding) : roundToNearest(rounder);
  return {
    ...size,
    scales,
    codes: fourBitTensor(codes, dims),
    residue: await residueOf(rounder, codes, heldOut.length ? conditioned(heldOut, steps, inputs) : rows, algebra),
  };
}

/** For the runtime's plain integer kernel, whose sums must not saturate on any CPU. */
export function roundByOutput(matrix: Matrix, steps: Conditioning): Blocks | undefined {
  const { inputs, outputs } = matrix;
  const weights = byOutputs(matrix, weightFactors(steps, inputs, false));
  if (!allFinite(weights)) return undefined;
  const shape = { outputs, groupInputs: inputs, taps: 1 };
  const limit = denseLimit(inputs);
  const scales = weightScales(weights, shape, { limit, perTensor: false, biasInSteps: () => 0 });
  const codes = Tensor.of({
    type: 'int8',
    dims: [outputs, inputs],
    data: roundToNearest({ weights, scales, shape, limit }),
  });
  return { bits: 8, block: inputs, codes, scales: Tensor.from('float32', scales), isDynamic: true };
}
