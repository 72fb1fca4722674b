import { type LinearAlgebra, withSharedOrSingleThreadAlgebra } from '../../backends/runtime/linear-algebra.js';
import { isWorthSendingToWorker, runOnAnyThread } from '../../backends/runtime/threads.js';
import type { Affine } from '../../ir/graph/affine.js';
import type { Hessian } from '../observers/hessians.js';
import { computeGptqFactors, type GptqFactors } from './gptq-hessian.js';
import { forwardSubstitute } from './gptq-substitution.js';
import { getMaxMagnitude, getMaxPositiveValue } from './limits.js';
import { computePartnerOffsets, getWeightScale, type RoundingProblem, roundWithinLimit } from './round-to-nearest.js';

/** A tile has about this many weights. Smaller ones spend their time on calls to the runtime. */
const VALUES_AT_ONCE = 2 ** 20;
const LEAST_OUTPUTS = 256;

/** Some outputs' weights on one block of inputs. */
interface Tile {
  firstOutput: number;
  outputs: number;
  /** Of the block, within an output's row. */
  start: number;
}

/** Each input in its turn is rounded for all the outputs, so the tile is laid out by turn and then by output. */
async function roundTile(
  algebra: LinearAlgebra,
  rounder: RoundingProblem,
  { order, errorFeedback: shares }: GptqFactors,
  tile: Tile,
  codes: Int8Array,
): Promise<void> {
  const { weights, shape, limit } = rounder;
  const { firstOutput, outputs, start } = tile;
  const size = order.length;
  const row = shape.groupInputs * shape.taps;
  const partners = computePartnerOffsets(shape, limit);
  const [largest, highest] = [getMaxMagnitude(limit), getMaxPositiveValue(limit)];
  const exact = new Float32Array(size * outputs);
  const rounded = new Int8Array(size * outputs);
  // Weights and errors count in steps of the output's scale. Blocks have their own steps, and then they count as they are.
  const steps = new Float32Array(size * outputs).fill(1);
  for (let o = 0; o < outputs; o++) {
    const density = rounder.groupSize ? 1 : 1 / getWeightScale(rounder, firstOutput + o);
    for (let i = 0, at = (firstOutput + o) * row + start; i < size; i++)
      exact[i * outputs + o] = weights[at + i] * density;
    if (rounder.groupSize)
      for (let i = 0; i < size; i++) steps[i * outputs + o] = getWeightScale(rounder, firstOutput + o, start + i);
  }

  await forwardSubstitute(algebra, {
    rows: size,
    columns: outputs,
    coefficient: (turn, earlier) => shares[turn * size + earlier],
    finalizeRow(turn, errors, at) {
      const own = order[turn] * outputs;
      const partner = own + partners[start + order[turn]] * outputs;
      for (let o = 0; o < outputs; o++) {
        const step = steps[own + o];
        const code = Math.min(
          highest,
          roundWithinLimit((exact[own + o] + errors[at + o]) / step, largest, rounded[partner + o]),
        );
        rounded[own + o] = code;
        errors[at + o] = exact[own + o] - code * step;
      }
    },
  });
  for (let o = 0; o < outputs; o++) {
    for (let i = 0, at = (firstOutput + o) * row + start; i < size; i++) codes[at + i] = rounded[i * outputs + o];
  }
}

/** Plain data, so that it can go to a thread. */
interface Task {
  problem: RoundingProblem;
  groups: number;
  hessian: Hessian;
  inputTransform?: Affine;
}

export async function runGptq(
  { problem: rounder, groups, hessian, inputTransform: encoding }: Task,
  algebra: LinearAlgebra,
): Promise<Int8Array> {
  const { outputs, groupInputs, taps } = rounder.shape;
  const codes = new Int8Array(rounder.weights.length);
  const row = groupInputs * taps;
  const size = hessian.blockChannels * taps;
  const groupOutputs = outputs / groups;
  const step = Math.max(LEAST_OUTPUTS, Math.floor(VALUES_AT_ONCE / size));
  for (let block = 0; block < (groups * row) / size; block++) {
    const compensation = await computeGptqFactors(algebra, hessian, block, taps, encoding);
    const end = (Math.floor((block * size) / row) + 1) * groupOutputs;
    for (let firstOutput = end - groupOutputs; firstOutput < end; firstOutput += step) {
      const tile = { firstOutput, outputs: Math.min(step, end - firstOutput), start: (block * size) % row };
      await roundTile(algebra, rounder, compensation, tile, codes);
    }
  }
  return codes;
}

export function runGptqTask(task: Task, shared?: LinearAlgebra): Promise<Int8Array> {
  return withSharedOrSingleThreadAlgebra(shared, (algebra) => runGptq(task, algebra));
}

/** Rounds each weight so as to offset the errors of those before it (Frantar et al., GPTQ, 2022). */
export function roundWithGptq(task: Task, algebra: LinearAlgebra): Promise<Int8Array> {
  const isSent = isWorthSendingToWorker(task.problem.weights);
  return isSent ? runOnAnyThread('quantization/rounding/gptq.js', runGptqTask, task) : runGptqTask(task, algebra);
}
