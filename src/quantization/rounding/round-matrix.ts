import type { LinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import { withSharedOrSingleThreadAlgebra } from '../../backends/runtime/linear-algebra.js';
import { allFinite, quantile } from '../../common/math.js';
import { pickEvenly } from '../../data/files/folder.js';
import { asFloats, castValues, type TensorData } from '../../ir/graph/tensor.js';
import { getMatrixStrides, type LoadedMatrix } from '../../passes/patterns/weight-matrices.js';
import type { Hessian } from '../observers/hessians.js';
import type { ActivationTransforms } from '../transforms/dynamic/activation-transforms.js';
import {
  applyActivationTransforms,
  capMassiveActivations,
  chooseActivationTransforms,
  computeChannelRms,
  computeInputFactors,
  computeWeightFactors,
  type TransformConstraints,
  transformRow,
  type WeightFormat,
} from '../transforms/dynamic/activation-transforms.js';
import { applyHadamardRotation } from '../transforms/dynamic/hadamard-rotation.js';
import { runGptq } from './gptq.js';
import { computeGroupScales } from './group-scales.js';
import type { WeightLimit } from './limits.js';
import { type RoundingProblem, roundToNearest } from './round-to-nearest.js';
import { computeAbsMax, computeWeightScales } from './scales.js';

/** A matrix as [outputs][inputs], with a scale for each block of an output's inputs. */
export interface RoundedMatrix extends WeightFormat {
  quantized: Int8Array;
  scales: TensorData;
  /** Only four bits have one. */
  residual?: RoundingResidual;
}

/** Within these, a float16 is a scale to three digits, or too small beside the largest to matter. */
const HALVES = { least: 2 ** -12, most: 2 ** 15 };
const SMALLEST_HALF = 2 ** -24;
const SMALLEST_FLOAT = 1e-30;
/** A transposition stays in the cache, in tiles of this many rows. */
const TILE = 32;

/** As [outputs][inputs], with the steps before the layer undone. */
function byOutputs(
  matrix: LoadedMatrix,
  { transforms: steps, isEmbedding: isTable }: MatrixRoundingContext,
): Float32Array {
  const { inputs, outputs, values: source } = matrix;
  const factors = computeWeightFactors(steps, inputs, isTable);
  const strides = getMatrixStrides(matrix);
  const weights = new Float32Array(source.length);
  const tile = matrix.isOutputMajor ? inputs : TILE;
  for (let first = 0; first < inputs; first += tile) {
    const end = Math.min(inputs, first + tile);
    for (let o = 0; o < outputs; o++) {
      for (let k = first; k < end; k++)
        weights[o * inputs + k] = source[o * strides.output + k * strides.input] * factors[k];
    }
  }
  return steps.rotationSize ? applyHadamardRotation(weights, steps.rotationSize) : weights;
}

/** Scales in float16 add half a bit to each weight at the smallest usual block, and in float32 a whole one. */
function storedScales(scales: Float32Array, dims: number[]): TensorData {
  const largest = computeAbsMax(scales, 0, scales.length);
  const fits = largest >= HALVES.least && largest <= HALVES.most;
  const least = fits ? SMALLEST_HALF : SMALLEST_FLOAT;
  const nonzero = scales.map((scale) => (Math.abs(scale) < least ? least : scale));
  const type = fits ? 'float16' : 'float32';
  return { type, dims, data: castValues(type, nonzero) };
}

/** What a matrix multiplied in calibration, and how that is conditioned. */
export interface MatrixRoundingContext {
  transforms: ActivationTransforms;
  isEmbedding: boolean;
  rows: readonly Float32Array[];
  /** Rows that the Hessian does not hold. */
  heldOut: readonly Float32Array[];
  /** With them, each rounding error is carried into the weights that are not yet rounded. */
  hessian?: Hessian;
  /** The limit on the weights of a layer that runs on the plain integer kernel. */
  limit: WeightLimit;
  algebra: LinearAlgebra;
}

/** What rounding leaves of a matrix, as mean squares. */
export interface RoundingResidual {
  /** In each output of a product. */
  byOutput: Float64Array;
  /** In each column of a row that is looked up. */
  byInput: Float64Array;
}

/** Enough to tell each output's error to within a fifth. */
const TRIED_ROWS = 64;

/** It overwrites the weights with their errors. */
async function residueOf(
  rounder: RoundingProblem,
  codes: Int8Array,
  rows: readonly Float32Array[],
  algebra: LinearAlgebra,
): Promise<RoundingResidual> {
  const { weights, scales, groupSize: block = 1 } = rounder;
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

/** Of the rows as the kernel gets them. No bias takes up the error's mean unless they are centred, so it counts as one more direction. */
function conditionedHessian(
  { products, sums, rows, blockChannels: size }: Hessian,
  steps: ActivationTransforms,
): Hessian {
  const all = computeInputFactors(steps, sums.length);
  const result = new Float32Array(products.length);
  for (let first = 0; first < sums.length; first += size) {
    const factors = all.subarray(first, first + size);
    const halfway = Array.from({ length: size }, (_, i) => {
      const row = products.subarray((first + i) * size, (first + i + 1) * size);
      const means = steps.means && row.map((_product, j) => (sums[first + i] * sums[first + j]) / rows);
      return transformRow(row, factors, steps.rotationSize, means);
    });
    for (let j = 0; j < size; j++) {
      const column = factors.map((_, i) => halfway[i][j]);
      result.set(transformRow(column, factors, steps.rotationSize), (first + j) * size);
    }
  }
  return { blockChannels: size, rows, products: result, sums: new Float64Array(sums.length) };
}

async function codesOf(
  rounder: RoundingProblem,
  { hessian, transforms: steps, algebra }: MatrixRoundingContext,
): Promise<Int8Array> {
  if (!hessian?.rows) return roundToNearest(rounder);
  return runGptq({ problem: rounder, groups: 1, hessian: conditionedHessian(hessian, steps) }, algebra);
}

/** How much each input's error counts in the search for a scale. No input counts for nothing, since a table's lookups need all. */
function importanceOf(rows: readonly Float32Array[], inputs: number): Float32Array {
  const sizes = rows.length ? computeChannelRms(rows) : new Float32Array(inputs);
  const usual = quantile([...sizes], 0.5) || 1;
  return sizes.map((size) => (size / usual) ** 2 + 1);
}

/** Nothing, where some weight is not finite. Only four bits leave a residue worth knowing. */
export async function roundMatrix(
  matrix: LoadedMatrix,
  size: WeightFormat,
  rounding: MatrixRoundingContext,
): Promise<RoundedMatrix | undefined> {
  const { inputs, outputs } = matrix;
  const { bits, groupSize: block } = size;
  const { transforms: steps, heldOut, limit, algebra } = rounding;
  const weights = byOutputs(matrix, rounding);
  if (!allFinite(weights)) return undefined;
  const shape = { outputs, groupInputs: inputs, taps: 1 };
  if (!block) {
    const scales = computeWeightScales(weights, shape, { limit, perTensor: false, biasOverInputScale: () => 0 });
    const codes = await codesOf({ weights, scales, shape, limit }, rounding);
    return { bits, quantized: codes, scales: { type: 'float32', dims: [outputs], data: scales } };
  }
  const asRead = (own: readonly Float32Array[]): Float32Array[] =>
    applyActivationTransforms(capMassiveActivations(own), steps);
  const rows = bits === 4 ? asRead(rounding.rows) : [];
  const found = computeGroupScales(weights, shape, { bits, groupSize: block }, importanceOf(rows, inputs));
  const scales = storedScales(found, [outputs, Math.ceil(inputs / block)]);
  const rounder: RoundingProblem = {
    weights,
    scales: asFloats(scales),
    groupSize: block,
    shape,
    limit: bits === 4 ? 'int4' : 'none',
  };
  if (bits === 8) return { ...size, scales, quantized: roundToNearest(rounder) };
  const codes = await codesOf(rounder, rounding);
  const residue = await residueOf(rounder, codes, heldOut.length ? asRead(heldOut) : rows, algebra);
  return { ...size, scales, quantized: codes, residual: residue };
}

/** All that one matrix's rounding takes. Plain data, so that it can go to a thread. */
interface Task extends Omit<MatrixRoundingContext, 'transforms' | 'algebra'>, TransformConstraints {
  matrix: LoadedMatrix;
  format: WeightFormat;
  /** The row that sets the range for all that are read with it. */
  largestRow?: Float32Array;
}

/** Chooses the steps before a layer, and rounds its matrix to suit them. */
export function transformAndRound(
  task: Task,
  shared?: LinearAlgebra,
): Promise<{ transforms: ActivationTransforms; rounded?: RoundedMatrix }> {
  const { matrix, format: size, rows, largestRow: largest, hessian } = task;
  // The Hessian is kept in blocks, and a rotation must not reach across them.
  const layer = { ...task, ...size, width: hessian?.blockChannels };
  const steps = chooseActivationTransforms(matrix, largest ? [...rows, largest] : rows, layer);
  return withSharedOrSingleThreadAlgebra(shared, async (algebra) => ({
    transforms: steps,
    rounded: await roundMatrix(matrix, size, { ...task, transforms: steps, algebra }),
  }));
}
