/**
 * Quantizes the weight matrix of a MatMul, or an embedding table, for dynamic int8 quantization or for group-wise 4-bit
 * or 8-bit weights.
 *
 * It chooses the layer's activation transforms (such as SmoothQuant and Hadamard rotation), folds their inverse into
 * the weights, computes the scales, and rounds with GPTQ or to nearest. A *row* is one input vector of the MatMul: one
 * token. The *Hessian* holds Σx (`sums`) and Σx·xᵀ (`products`) over `patchCount` rows x, the latter only within blocks
 * of consecutive channels.
 */

import { type LinearAlgebra, withSharedOrSingleThreadAlgebra } from '../../backends/runtime/linear-algebra.js';
import { allFinite, quantile } from '../../common/math.js';
import { pickEvenly } from '../../data/files/folder.js';
import { asFloats, castValues, type TensorData } from '../../ir/graph/tensor.js';
import { getMatrixStrides, type LoadedMatrix } from '../../passes/patterns/weight-matrices.js';
import type { Hessian } from '../observers/hessians.js';
import {
  type ActivationTransforms,
  applyActivationTransforms,
  computeInputFactors,
  computeWeightFactors,
  type TransformConstraints,
  transformRow,
  type WeightFormat,
} from '../transforms/dynamic/activation-transforms.js';
import { chooseActivationTransforms } from '../transforms/dynamic/choose-activation-transforms.js';
import { applyHadamardRotation } from '../transforms/dynamic/hadamard-rotation.js';
import { capMassiveActivations, computeChannelRms } from '../transforms/dynamic/row-statistics.js';
import { ROUNDING_ERROR_ESTIMATE } from './defaults.js';
import { runGptq } from './gptq.js';
import { computeGroupScales } from './group-scales.js';
import type { WeightLimit } from './limits.js';
import { type RoundingProblem, roundToNearest } from './round-to-nearest.js';
import { computeAbsMax, computeWeightScales } from './scales.js';

/** A quantized weight matrix. */
export interface RoundedMatrix extends WeightFormat {
  /** The quantized values, as [outputs][inputs]. Each takes a byte here, also for 4 bits. */
  quantized: Int8Array;
  /** The scales: [outputs] if they are per-channel, and [outputs][groups] if they are group-wise. */
  scales: TensorData;
  /** The rounding error. It is measured only for 4 bits, to decide which layers get 8 bits instead. */
  residual?: RoundingResidual;
}

/** The mean squared errors that rounding a matrix causes. */
export interface RoundingResidual {
  /** The error in each output channel of the MatMul, on calibration rows. */
  byOutputChannel: Float64Array;
  /** The error of the weights on each input channel, which is what a lookup in an embedding table sees. */
  byInputChannel: Float64Array;
}

/** The calibration data and the options with which a matrix is rounded. */
export interface MatrixRoundingContext {
  /** The transforms of the layer's input, which the weights must undo. */
  transforms: ActivationTransforms;
  /** Whether the matrix is also read as an embedding table. */
  isEmbedding: boolean;
  /** A sample of the layer's input rows, before the transforms. */
  rows: readonly Float32Array[];
  /** Input rows that were left out of the Hessian, on which GPTQ's error can be measured without bias. */
  heldOut: readonly Float32Array[];
  /**
   * The Hessian of the input before the transforms. GPTQ needs it. Without it, and always for group-wise int8, weights
   * are rounded to nearest.
   */
  hessian?: Hessian;
  /** The limit that keeps the int8 kernel from saturating. It applies only to per-channel weights. */
  limit: WeightLimit;
  algebra: LinearAlgebra;
}

/**
 * Group-wise scales are stored as float16 if the largest lies in this range. Every scale is then accurate to three
 * digits, or too small beside the largest to matter.
 */
const FP16_LARGEST_SCALE_RANGE = { min: 2 ** -12, max: 2 ** 15 };
/** The smallest positive float16. */
const MIN_FP16_SCALE = 2 ** -24;
/** The smallest float32 scale. Its reciprocal is still finite. */
const MIN_FP32_SCALE = 1e-30;
/** The number of input channels that are transposed at a time, so that they stay in the CPU's cache. */
const TRANSPOSE_TILE_INPUTS = 32;

/** Returns the weights as [outputs][inputs], with the inverse of the activation transforms folded in. */
function transformWeights(matrix: LoadedMatrix, { transforms, isEmbedding }: MatrixRoundingContext): Float32Array {
  const { inputChannels, outputChannels, values } = matrix;
  const factors = computeWeightFactors(transforms, inputChannels, isEmbedding);
  const strides = getMatrixStrides(matrix);
  const weights = new Float32Array(values.length);
  const tileInputChannels = matrix.isOutputMajor ? inputChannels : TRANSPOSE_TILE_INPUTS;
  for (let start = 0; start < inputChannels; start += tileInputChannels) {
    const end = Math.min(inputChannels, start + tileInputChannels);
    for (let o = 0; o < outputChannels; o++) {
      for (let k = start; k < end; k++)
        weights[o * inputChannels + k] = values[o * strides.output + k * strides.input] * factors[k];
    }
  }
  return transforms.rotationSize ? applyHadamardRotation(weights, transforms.rotationSize) : weights;
}

/**
 * Converts group-wise scales to the type in which they are stored, and replaces those that would be zero. Float16 is
 * preferred: at group size 32, it adds half a bit to each weight, where float32 adds a whole one.
 */
function toStoredScales(scales: Float32Array, dims: number[]): TensorData {
  const largest = computeAbsMax(scales, 0, scales.length);
  const fitsFp16 = largest >= FP16_LARGEST_SCALE_RANGE.min && largest <= FP16_LARGEST_SCALE_RANGE.max;
  const minScale = fitsFp16 ? MIN_FP16_SCALE : MIN_FP32_SCALE;
  const nonzero = scales.map((scale) => (Math.abs(scale) < minScale ? minScale : scale));
  const type = fitsFp16 ? 'float16' : 'float32';
  return { type, dims, data: castValues(type, nonzero) };
}

/**
 * Measures the error of group-wise rounding on some input rows. To save memory, it overwrites `problem.weights` with
 * their errors.
 */
async function measureResidual(
  problem: RoundingProblem,
  quantized: Int8Array,
  rows: readonly Float32Array[],
  algebra: LinearAlgebra,
): Promise<RoundingResidual> {
  const { weights: weightErrors, scales, groupSize = 1 } = problem;
  const { outputChannels, inputChannelsPerGroup: inputChannels } = problem.shape;
  const residual = {
    byOutputChannel: new Float64Array(outputChannels),
    byInputChannel: new Float64Array(inputChannels),
  };
  for (let o = 0, index = 0, scaleIndex = -1; o < outputChannels; o++) {
    for (let k = 0; k < inputChannels; k++, index++) {
      if (k % groupSize === 0) scaleIndex++;
      weightErrors[index] -= quantized[index] * scales[scaleIndex];
      residual.byInputChannel[k] += (weightErrors[index] * weightErrors[index]) / outputChannels;
    }
  }

  const sampledRows = pickEvenly(rows, ROUNDING_ERROR_ESTIMATE.inputVectorCount).picked;
  const rowCount = sampledRows.length;
  const transposedRows = new Float32Array(inputChannels * rowCount).map(
    (_, i) => sampledRows[i % rowCount][Math.floor(i / rowCount)],
  );
  const outputErrors = await algebra.multiply(
    { rows: outputChannels, columns: inputChannels, values: weightErrors },
    { rows: inputChannels, columns: rowCount, values: transposedRows },
  );
  for (let i = 0; i < outputErrors.length; i++)
    residual.byOutputChannel[Math.floor(i / rowCount)] += outputErrors[i] ** 2 / rowCount;
  return residual;
}

/**
 * Returns the Hessian of the transformed input: T·H·Tᵀ for each diagonal block H, where T scales and rotates a row.
 *
 * The result's `sums` are zero, so that GPTQ does not subtract the input's mean. These layers get no bias correction,
 * so GPTQ must compensate the mean error too. If the transforms subtract the input's mean, it is removed from
 * `products` here.
 */
function transformHessian(
  { products, sums, patchCount, channelsPerBlock }: Hessian,
  transforms: ActivationTransforms,
): Hessian {
  const allFactors = computeInputFactors(transforms, sums.length);
  const transformed = new Float32Array(products.length);
  for (let start = 0; start < sums.length; start += channelsPerBlock) {
    const factors = allFactors.subarray(start, start + channelsPerBlock);
    // Transform the block's rows, and then the columns of the result.
    const transformedRows = Array.from({ length: channelsPerBlock }, (_, i) => {
      const row = products.subarray((start + i) * channelsPerBlock, (start + i + 1) * channelsPerBlock);
      const productsOfMeans =
        transforms.means && row.map((_product, j) => (sums[start + i] * sums[start + j]) / patchCount);
      return transformRow(row, factors, transforms.rotationSize, productsOfMeans);
    });
    for (let j = 0; j < channelsPerBlock; j++) {
      const column = factors.map((_, i) => transformedRows[i][j]);
      transformed.set(transformRow(column, factors, transforms.rotationSize), (start + j) * channelsPerBlock);
    }
  }
  return {
    channelsPerBlock,
    patchCount,
    products: transformed,
    sums: new Float64Array(sums.length),
  };
}

/** Rounds with GPTQ if calibration gave the layer a Hessian, and to nearest otherwise. */
async function roundWithBestMethod(
  problem: RoundingProblem,
  { hessian, transforms, algebra }: MatrixRoundingContext,
): Promise<Int8Array> {
  if (!hessian?.patchCount) return roundToNearest(problem);
  return runGptq({ problem, convGroupCount: 1, hessian: transformHessian(hessian, transforms) }, algebra);
}

/**
 * Returns the importance of each input channel's error in the search for 4-bit scales: 1, plus the channel's mean
 * square relative to the median channel's. The 1 keeps quiet channels from being ignored, because an embedding lookup
 * in the same matrix reads all channels alike.
 */
function computeInputImportance(rows: readonly Float32Array[], inputChannels: number): Float32Array {
  const channelRms = rows.length ? computeChannelRms(rows) : new Float32Array(inputChannels);
  const medianRms = quantile([...channelRms], 0.5) || 1;
  return channelRms.map((rms) => (rms / medianRms) ** 2 + 1);
}

/**
 * Quantizes a matrix whose activation transforms are already chosen. Returns undefined if some weight is not finite.
 */
export async function roundMatrix(
  matrix: LoadedMatrix,
  format: WeightFormat,
  context: MatrixRoundingContext,
): Promise<RoundedMatrix | undefined> {
  const { inputChannels, outputChannels } = matrix;
  const { bits, groupSize } = format;
  const { transforms, heldOut, limit, algebra } = context;
  const weights = transformWeights(matrix, context);
  if (!allFinite(weights)) return undefined;
  const shape = { outputChannels, inputChannelsPerGroup: inputChannels, kernelPositions: 1 };

  // Per-channel int8, for dynamic quantization.
  if (!groupSize) {
    // No int32 bias has to fit at these scales, so the bias sets no lower bound on them.
    const scales = computeWeightScales(weights, shape, { limit, perTensor: false, getBiasOverInputScale: () => 0 });
    const quantized = await roundWithBestMethod({ weights, scales, shape, limit }, context);
    return { bits, quantized, scales: { type: 'float32', dims: [outputChannels], data: scales } };
  }

  // Returns the rows as the quantized MatMul will see them. Rows of extreme norm are scaled down first, so that they do
  // not dominate the statistics.
  const toKernelInputs = (rows: readonly Float32Array[]): Float32Array[] =>
    applyActivationTransforms(capMassiveActivations(rows), transforms);
  const inputRows = bits === 4 ? toKernelInputs(context.rows) : [];
  const exactScales = computeGroupScales(
    weights,
    shape,
    { bits, groupSize },
    computeInputImportance(inputRows, inputChannels),
  );
  const scales = toStoredScales(exactScales, [outputChannels, Math.ceil(inputChannels / groupSize)]);
  const problem: RoundingProblem = {
    weights,
    scales: asFloats(scales),
    groupSize,
    shape,
    // The values that the weights may take: the full int4 range, or with 'none' the full int8 range.
    limit: bits === 4 ? 'int4' : 'none',
  };
  // Group-wise int8 is accurate enough without GPTQ.
  if (bits === 8) return { ...format, scales, quantized: roundToNearest(problem) };

  const quantized = await roundWithBestMethod(problem, context);
  const residual = await measureResidual(
    problem,
    quantized,
    heldOut.length ? toKernelInputs(heldOut) : inputRows,
    algebra,
  );
  return { ...format, scales, quantized, residual };
}

/** The inputs for quantizing one matrix. They are plain data, so that they can be sent to a worker thread. */
interface MatrixTask extends Omit<MatrixRoundingContext, 'transforms' | 'algebra'>, TransformConstraints {
  matrix: LoadedMatrix;
  format: WeightFormat;
  /**
   * The input row with the largest norm. Dynamic quantization takes its activation scale from the largest value, so
   * such a row coarsens all the rows that run with it.
   */
  largestRow?: Float32Array;
  /** The activation transforms, if the plan names them. */
  fixedTransforms?: ActivationTransforms;
}

/**
 * Chooses a layer's activation transforms unless they are fixed, and quantizes its matrix to match. Worker threads import this function by
 * name.
 */
export function transformAndRound(
  task: MatrixTask,
  sharedAlgebra?: LinearAlgebra,
): Promise<{ transforms: ActivationTransforms; rounded?: RoundedMatrix }> {
  const { matrix, format, rows, largestRow, hessian } = task;
  // The Hessian is block-diagonal, so a rotation must not mix the channels of different blocks.
  const formatAndConstraints = { ...task, ...format, hessianBlockChannels: hessian?.channelsPerBlock };
  const transforms =
    task.fixedTransforms ??
    chooseActivationTransforms(matrix, largestRow ? [...rows, largestRow] : rows, formatAndConstraints);
  return withSharedOrSingleThreadAlgebra(sharedAlgebra, async (algebra) => ({
    transforms,
    rounded: await roundMatrix(matrix, format, { ...task, transforms, algebra }),
  }));
}
