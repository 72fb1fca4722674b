import { type LinearAlgebra, withLinearAlgebra } from '../../../backends/runtime/linear-algebra.js';
import { isWorthSendingToWorker, MAX_CONCURRENT_TASKS, runOnAnyThread } from '../../../backends/runtime/threads.js';
import type { Target } from '../../../backends/targets/targets.js';
import type { Job } from '../../../common/job.js';
import { mapConcurrently } from '../../../common/map-concurrently.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { packInt4Tensor, sliceRows } from '../../../ir/onnx/tensors.js';
import {
  fitGroupSize,
  getMatrixStrides,
  type LoadedMatrix,
  loadMatrix,
  MatrixMap,
  type ModelMatrix,
  type WeightMatrix,
} from '../../../passes/patterns/weight-matrices.js';
import type { InputRowsByMatrix } from '../../observers/input-rows.js';
import { getDenseLayerLimit } from '../../rounding/limits.js';
import { type RoundedMatrix, roundMatrix, transformAndRound } from '../../rounding/round-matrix.js';
import {
  type ActivationTransforms,
  computeInputFactors,
  type TransformConstraints,
  type WeightFormat,
} from '../../transforms/dynamic/activation-transforms.js';

export type QuantizedSlice = Omit<RoundedMatrix, 'quantized' | 'scales'> & { codes: Tensor; scales: Tensor };

function asBlocks(
  { quantized: data, scales, ...rest }: RoundedMatrix,
  { outputs, inputs }: WeightMatrix,
): QuantizedSlice {
  const dims = [outputs, inputs];
  const codes = rest.bits === 4 ? packInt4Tensor(data, dims) : Tensor.of({ type: 'int8', dims, data });
  return { ...rest, codes, scales: Tensor.of(scales) };
}

/** All that is written for one matrix. */
export interface QuantizedWeight {
  /** Its outputs in order, in one span for each change of bits. */
  slices: QuantizedSlice[];
  transforms: ActivationTransforms;
  /** These means are taken after the factors, which a norm may then hold. Outlier channels keep theirs. */
  centering?: { means: Tensor; bias: Tensor };
  inputScales?: Tensor;
  outliers?: { channels: Tensor; weights: Tensor };
}

/** The product of one row with the matrix. */
function timesMatrix(
  row: Float32Array,
  { values: weights, isOutputMajor: byOutput, inputs, outputs }: LoadedMatrix,
): Tensor {
  const totals = new Float64Array(outputs);
  if (byOutput)
    for (let o = 0, at = 0; o < outputs; o++) for (let k = 0; k < inputs; k++) totals[o] += weights[at++] * row[k];
  else for (let k = 0, at = 0; k < inputs; k++) for (let o = 0; o < outputs; o++) totals[o] += weights[at++] * row[k];
  return Tensor.from('float32', totals);
}

/** The weights of these inputs, as [inputs][outputs]. */
function weightsOfInputs(inputs: readonly number[], matrix: LoadedMatrix): Tensor {
  const strides = getMatrixStrides(matrix);
  const { outputs, values: weights } = matrix;
  const picked = new Float32Array(inputs.length * outputs).map(
    (_, at) => weights[inputs[Math.floor(at / outputs)] * strides.input + (at % outputs) * strides.output],
  );
  return Tensor.from('float32', picked, [inputs.length, outputs]);
}

/** What forms are made from. */
export interface MatrixQuantizationContext extends TransformConstraints {
  inputStatistics?: InputRowsByMatrix;
  target: Target;
  job: Job;
}

/** A table that is only looked up has no kernel to suit, and is finer in blocks. */
const FOR_LOOKUPS = 64;

function describeSteps({
  means,
  smoothingScales: gains,
  outlierChannels: outliers,
  rotationSize: rotation,
  perToken,
}: ActivationTransforms): string {
  const steps = [
    means && 'means',
    gains && 'gains',
    outliers && 'outliers apart',
    rotation && `a rotation of ${rotation}`,
    perToken && 'a scale for each token',
  ];
  return steps.filter(Boolean).join(', ') || 'nothing';
}

async function formOf(
  { matrix, isEmbedding: isTable, isLayer }: ModelMatrix,
  most: WeightFormat,
  { inputStatistics: seen, target, job, ...circumstances }: MatrixQuantizationContext,
  algebra: LinearAlgebra,
): Promise<QuantizedWeight | undefined> {
  const { rows = [], heldOut = [], hessian, largestRow: largest } = seen?.get(matrix) ?? {};
  const largestBlock = most.groupSize ?? (isLayer ? undefined : FOR_LOOKUPS);
  const size = { bits: most.bits, groupSize: largestBlock && fitGroupSize(matrix, largestBlock) };
  const limit = target.pairSumsSaturate ? getDenseLayerLimit(matrix.inputs) : 'none';
  const weights = loadMatrix(matrix);
  const task = {
    ...circumstances,
    matrix: weights,
    format: size,
    isEmbedding: isTable,
    rows,
    heldOut,
    hessian,
    largestRow: largest,
    limit,
  };
  const { transforms: steps, rounded: made } = await (isWorthSendingToWorker(weights.values)
    ? runOnAnyThread('quantization/rounding/round-matrix.js', transformAndRound, task)
    : transformAndRound(task, algebra));
  if (!made) return undefined;
  const { means, smoothingScales: gains, outlierChannels: outliers } = steps;
  job.log(`Before ${matrix.name}: ${describeSteps(steps)}`);
  const factors = computeInputFactors(steps, matrix.inputs);
  const taken = means?.map((mean, k) => (factors[k] ? mean : 0));
  const scaled = taken?.map((mean, k) => mean * factors[k]);
  return {
    slices: [asBlocks(made, matrix)],
    transforms: steps,
    centering: taken && scaled && { means: Tensor.from('float32', scaled), bias: timesMatrix(taken, weights) },
    inputScales: (gains ?? outliers) && Tensor.from('float32', factors),
    outliers: outliers && { channels: Tensor.from('int64', outliers), weights: weightsOfInputs(outliers, weights) },
  };
}

/** Some outputs of a matrix, from the first up to the last. */
export interface OutputSlice {
  from: number;
  to: number;
}

/** A form in four bits, with eight for these outputs. All read one input, so they keep the same steps before them. */
export async function promoteSlicesToInt8(
  { matrix, isEmbedding: isTable }: ModelMatrix,
  form: QuantizedWeight,
  spans: readonly OutputSlice[],
): Promise<QuantizedWeight> {
  const [narrow] = form.slices;
  const rounding = { transforms: form.transforms, isEmbedding: isTable, rows: [], heldOut: [], limit: 'none' as const };
  const size = { bits: 8, groupSize: narrow.groupSize } as const;
  const made = await withLinearAlgebra((algebra) => roundMatrix(loadMatrix(matrix), size, { ...rounding, algebra }));
  const wide = made && asBlocks(made, matrix);
  const isWide = (output: number): boolean => spans.some(({ from, to }) => from <= output && output < to);
  const changes = spans.flatMap(({ from, to }) => [from, to]).filter((at) => isWide(at) !== isWide(at - 1));
  const borders = [...new Set([0, ...changes, matrix.outputs])].sort((a, b) => a - b);
  const joined = borders.slice(1).map((to, at) => {
    const from = borders[at];
    const { bits, groupSize: block, codes, scales } = (isWide(from) && wide) || narrow;
    return { bits, groupSize: block, codes: sliceRows(codes, from, to), scales: sliceRows(scales, from, to) };
  });
  return { ...form, slices: joined };
}

export type QuantizedWeightMap = MatrixMap<QuantizedWeight | undefined>;

/** Each of these matrices in blocks of at most this size. */
export function quantizeMatrices(
  matrices: readonly ModelMatrix[],
  size: WeightFormat,
  inputs: MatrixQuantizationContext,
): Promise<QuantizedWeightMap> {
  return withLinearAlgebra(async (algebra) => {
    const forms: QuantizedWeightMap = new MatrixMap();
    const round = async (stored: ModelMatrix): Promise<[WeightMatrix, QuantizedWeight | undefined]> => [
      stored.matrix,
      await formOf(stored, size, inputs, algebra),
    ];
    const stage = `Rounding to ${size.bits} bits`;
    for await (const [matrix, form] of mapConcurrently(
      inputs.job.withProgress(stage, matrices),
      MAX_CONCURRENT_TASKS,
      round,
    ))
      forms.set(matrix, form);
    return forms;
  });
}
