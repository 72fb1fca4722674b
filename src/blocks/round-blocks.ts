import { Tensor, valuesAs } from '../graph/tensor.js';
import { codeFor } from '../weights/rounder.js';
import { type Matrix, stridesOf } from './uses.js';

/** A matrix in int8, in the layout that it was stored in, with a scale for each block of an output's inputs. */
export interface Blocks {
  codes: Tensor;
  scales: Tensor;
}

const LARGEST_CODE = 127;
/** Within these, a float16 is a scale to three digits, or too small beside the largest to matter. */
const HALVES = { least: 2 ** -12, most: 2 ** 15 };
const SMALLEST_HALF = 2 ** -24;

/** Calls `visit` for each run of stored weights, with the input and the scale that it starts at, and their steps. */
function eachRun(
  { byOutput, inputs, outputs }: Matrix,
  block: number,
  visit: (at: number, length: number, input: number, scale: number) => void,
): void {
  if (byOutput) for (let at = 0; at < inputs * outputs; at += block) visit(at, block, at % inputs, at / block);
  else for (let k = 0; k < inputs; k++) visit(k * outputs, outputs, k, Math.floor(k / block) * outputs);
}

/** Scales in float16 are a thirty-second of the codes at the smallest usual block, and in float32 an eighth. */
function storedScales(peaks: Float32Array, dims: number[]): Tensor {
  const scales = peaks.map((peak) => peak / LARGEST_CODE);
  const largest = scales.reduce((most, scale) => Math.max(most, scale), 0);
  if (largest < HALVES.least || largest > HALVES.most) return Tensor.from('float32', scales, dims);
  const data = valuesAs(
    'float16',
    scales.map((scale) => Math.max(scale, SMALLEST_HALF)),
  );
  return Tensor.of({ type: 'float16', dims, data });
}

/** Each input's weights are multiplied by its factor first. Nothing, where some weight is not finite. */
export function roundInBlocks(matrix: Matrix, block: number, factors: Float32Array): Blocks | undefined {
  const { tensor, byOutput, inputs, outputs } = matrix;
  const weights = tensor.floats();
  const [inputStep, scaleStep] = byOutput ? [1, 0] : [0, 1];
  const peaks = new Float32Array(weights.length / block);
  let total = 0;
  eachRun(matrix, block, (at, length, input, scale) => {
    for (let i = 0; i < length; i++) {
      const size = Math.abs(weights[at + i] * factors[input + i * inputStep]);
      if (!(size <= peaks[scale + i * scaleStep])) peaks[scale + i * scaleStep] = size;
    }
  });
  for (let at = 0; at < weights.length; at++) total += weights[at];
  if (!Number.isFinite(total)) return undefined;

  const scales = storedScales(peaks, byOutput ? [outputs, inputs / block] : [inputs / block, outputs]);
  const densities = scales.floats().map((scale) => (scale ? 1 / scale : 0));
  const codes = new Int8Array(weights.length);
  eachRun(matrix, block, (at, length, input, scale) => {
    for (let i = 0; i < length; i++) {
      const exact = weights[at + i] * factors[input + i * inputStep] * densities[scale + i * scaleStep];
      codes[at + i] = codeFor(exact, LARGEST_CODE, 0);
    }
  });
  return { codes: Tensor.of({ type: 'int8', dims: tensor.dims, data: codes }), scales };
}

/** The product of one row with the matrix. */
export function timesMatrix(row: Float32Array, matrix: Matrix): Tensor {
  const weights = matrix.tensor.floats();
  const totals = new Float64Array(matrix.outputs);
  const [inputStep, outputStep] = matrix.byOutput ? [1, 0] : [0, 1];
  eachRun(matrix, matrix.inputs, (at, length, input, output) => {
    for (let i = 0; i < length; i++) totals[output + i * outputStep] += weights[at + i] * row[input + i * inputStep];
  });
  return Tensor.from('float32', totals);
}

/** The weights of these inputs, as [inputs][outputs]. */
export function weightsOfInputs(inputs: readonly number[], matrix: Matrix): Tensor {
  const weights = matrix.tensor.floats();
  const strides = stridesOf(matrix);
  const { outputs } = matrix;
  const picked = new Float32Array(inputs.length * outputs).map(
    (_, at) => weights[inputs[Math.floor(at / outputs)] * strides.input + (at % outputs) * strides.output],
  );
  return Tensor.from('float32', picked, [inputs.length, outputs]);
}
