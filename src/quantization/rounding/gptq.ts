/**
 * GPTQ: Frantar et al., "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers", 2022.
 *
 * The weights are rounded one input at a time, and each rounding error is fed into the weights that are not rounded
 * yet, according to how their inputs correlate. That minimizes the error in the layer's output, and not in each weight.
 * The correlations come from a block-diagonal Hessian, so each *block* of consecutive inputs is rounded independently.
 * An *input* is one input channel at one kernel position.
 */

import { type LinearAlgebra, withSharedOrSingleThreadAlgebra } from '../../backends/runtime/linear-algebra.js';
import { isWorthSendingToWorker, runOnAnyThread } from '../../backends/runtime/threads.js';
import type { Affine } from '../../ir/graph/affine.js';
import type { Hessian } from '../observers/hessians.js';
import { computeGptqFactors, type GptqFactors } from './gptq-hessian.js';
import { forwardSubstitute } from './gptq-substitution.js';
import { getMaxMagnitude, getMaxPositiveValue } from './limits.js';
import { computePartnerOffsets, getWeightScale, type RoundingProblem, roundWithinLimit } from './round-to-nearest.js';

/**
 * The approximate number of weights in a `Tile`, the unit that is rounded at once. Smaller tiles spend most of their
 * time on calls into ONNX Runtime.
 */
const WEIGHTS_PER_TILE = 2 ** 20;
/** The fewest output channels in a full tile, however many inputs its block has. */
const MIN_OUTPUTS_PER_TILE = 256;

/** The weights that are rounded together: those of some consecutive output channels, on one block of inputs. */
interface Tile {
  firstOutput: number;
  outputCount: number;
  /** The index of the block's first weight among the weights of one output channel. */
  blockStart: number;
}

/** Rounds one tile, and writes the result into `quantized`, which has the layout of the layer's weights. */
async function roundTile(
  algebra: LinearAlgebra,
  problem: RoundingProblem,
  { order, errorFeedback }: GptqFactors,
  { firstOutput, outputCount, blockStart }: Tile,
  quantized: Int8Array,
): Promise<void> {
  const { weights, shape, limit, groupSize } = problem;
  const blockSize = order.length;
  const weightsPerOutput = shape.inputChannelsPerGroup * shape.kernelPositions;
  // `limit` says which quantized values the weights may take.
  const partnerOffsets = computePartnerOffsets(shape, limit);
  const maxMagnitude = getMaxMagnitude(limit);
  const maxPositive = getMaxPositiveValue(limit);

  // One input is rounded for all outputs at once, so these three arrays are transposed, to [input][output].
  const tileWeights = new Float32Array(blockSize * outputCount);
  const tileQuantized = new Int8Array(blockSize * outputCount);
  const tileScales = new Float32Array(blockSize * outputCount).fill(1);
  // With one scale per output, the weights are divided by it now, and `tileScales` stays 1. Group-wise scales vary
  // within the block, so there the weights and errors keep their original units.
  for (let o = 0; o < outputCount; o++) {
    const inverseScale = groupSize ? 1 : 1 / getWeightScale(problem, firstOutput + o);
    const weightsStart = (firstOutput + o) * weightsPerOutput + blockStart;
    for (let i = 0; i < blockSize; i++) tileWeights[i * outputCount + o] = weights[weightsStart + i] * inverseScale;
    if (groupSize)
      for (let i = 0; i < blockSize; i++)
        tileScales[i * outputCount + o] = getWeightScale(problem, firstOutput + o, blockStart + i);
  }

  await forwardSubstitute(algebra, {
    rowCount: blockSize,
    columnCount: outputCount,
    coefficient: (step, earlierStep) => errorFeedback[step * blockSize + earlierStep],
    // On entry, the row of `errors` holds the feedback from the earlier steps. On return, it holds this step's rounding
    // errors.
    finalizeRow(step, errors, rowStart) {
      const inputStart = order[step] * outputCount;
      // Some x64 kernels add the products of two adjacent weights in an int16, so the sum of this weight and that
      // *partner* is limited. See `limits.ts`.
      const partnerStart = inputStart + partnerOffsets[blockStart + order[step]] * outputCount;
      for (let o = 0; o < outputCount; o++) {
        const scale = tileScales[inputStart + o];
        const compensated = (tileWeights[inputStart + o] + errors[rowStart + o]) / scale;
        const value = Math.min(
          maxPositive,
          roundWithinLimit(compensated, maxMagnitude, tileQuantized[partnerStart + o]),
        );
        tileQuantized[inputStart + o] = value;
        errors[rowStart + o] = tileWeights[inputStart + o] - value * scale;
      }
    },
  });

  for (let o = 0; o < outputCount; o++) {
    const weightsStart = (firstOutput + o) * weightsPerOutput + blockStart;
    for (let i = 0; i < blockSize; i++) quantized[weightsStart + i] = tileQuantized[i * outputCount + o];
  }
}

/** The inputs of GPTQ for one layer. They are plain data, so that they can be sent to a worker thread. */
interface GptqTask {
  problem: RoundingProblem;
  /**
   * The `group` attribute of a Conv, and 1 for other layers. This is unrelated to the group size of group-wise scales.
   */
  convGroupCount: number;
  hessian: Hessian;
  /**
   * The per-channel scale and shift that cross-layer equalization applied to the layer's input after the Hessian was
   * collected.
   */
  inputTransform?: Affine;
}

/** Runs GPTQ on the current thread. Returns the quantized weights, in the layout of the float ones. */
export async function runGptq(
  { problem, convGroupCount, hessian, inputTransform }: GptqTask,
  algebra: LinearAlgebra,
): Promise<Int8Array> {
  const { outputChannels, inputChannelsPerGroup, kernelPositions } = problem.shape;
  const quantized = new Int8Array(problem.weights.length);
  const weightsPerOutput = inputChannelsPerGroup * kernelPositions;
  const blockSize = hessian.channelsPerBlock * kernelPositions;
  const blockCount = (convGroupCount * weightsPerOutput) / blockSize;
  const outputsPerConvGroup = outputChannels / convGroupCount;
  const outputsPerTile = Math.max(MIN_OUTPUTS_PER_TILE, Math.floor(WEIGHTS_PER_TILE / blockSize));
  for (let blockIndex = 0; blockIndex < blockCount; blockIndex++) {
    const factors = await computeGptqFactors(algebra, hessian, blockIndex, kernelPositions, inputTransform);
    // In a grouped Conv, only the outputs of one group read this block of inputs.
    const convGroup = Math.floor((blockIndex * blockSize) / weightsPerOutput);
    const blockStart = (blockIndex * blockSize) % weightsPerOutput;
    const endOutput = (convGroup + 1) * outputsPerConvGroup;
    for (let firstOutput = convGroup * outputsPerConvGroup; firstOutput < endOutput; firstOutput += outputsPerTile) {
      const tile = { firstOutput, outputCount: Math.min(outputsPerTile, endOutput - firstOutput), blockStart };
      await roundTile(algebra, problem, factors, tile, quantized);
    }
  }
  return quantized;
}

/**
 * Runs GPTQ with the caller's `LinearAlgebra`, or else with a single-threaded `LinearAlgebra`. Worker threads import
 * this function by name.
 */
export function runGptqTask(task: GptqTask, sharedAlgebra?: LinearAlgebra): Promise<Int8Array> {
  return withSharedOrSingleThreadAlgebra(sharedAlgebra, (algebra) => runGptq(task, algebra));
}

/** Rounds a layer's weights with GPTQ, on a worker thread if the layer's size makes that worthwhile. */
export function roundWithGptq(task: GptqTask, algebra: LinearAlgebra): Promise<Int8Array> {
  return isWorthSendingToWorker(task.problem.weights)
    ? runOnAnyThread('quantization/rounding/gptq.js', runGptqTask, task)
    : runGptqTask(task, algebra);
}
