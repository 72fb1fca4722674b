import { type LinearAlgebra, withSharedOrSingleThreadAlgebra } from '../../backends/runtime/linear-algebra.js';
import { isWorthSendingToWorker, runOnAnyThread } from '../../backends/runtime/threads.js';
import type { Affine } from '../../ir/graph/affine.js';
import type { Hessian } from '../observers/hessians.js';
import { type Compensation, gptqFactorsFor } from './gptq-hessian.js';
import { substitute } from './gptq-substitution.js';
import { highestCode, largestCode } from './limits.js';
import { codeFor, partnerOffsets, type Rounder, scaleOf } from './round-to-nearest.js';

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
  rounder: Rounder,
  { order, shares }: Compensation,
  tile: Tile,
  codes: Int8Array,
): Promise<void> {
  const { weights, shape, limit } = rounder;
  const { firstOutput, outputs, start } = tile;
  const size = order.length;
  const row = shape.groupInputs * shape.taps;
  const partners = partnerOffsets(shape, limit);
  const [largest, highest] = [largestCode(limit), highestCode(limit)];
  const exact = new Float32Array(size * outputs);
  const rounded = new Int8Array(size * outputs);
  // Weights and errors count in steps of the output's scale. Blocks have their own steps, and then they count as they are.
  const steps = new Float32Array(size * outputs).fill(1);
  for (let o = 0; o < outputs; o++) {
    const density = rounder.block ? 1 : 1 / scaleOf(rounder, firstOutput + o);
    for (let i = 0, at = (firstOutput + o) * row + start; i < size; i++)
      exact[i * outputs + o] = weights[at + i] * density;
    if (rounder.block)
      for (let i = 0; i < size; i++) steps[i * outputs + o] = scaleOf(rounder, firstOutput + o, start + i);
  }

  await substitute(algebra, {
    rows: size,
    columns: outputs,
    shareOf: (turn, earlier) => shares[turn * size + earlier],
    settle(turn, errors, at) {
      const own = order[turn] * outputs;
      const partner = own + partners[start + order[turn]] * outputs;
      for (let o = 0; o < outputs; o++) {
        const step = steps[own + o];
        const code = Math.min(
          highest,
          codeFor((exact[own + o] + errors[at + o]) / step, largest, rounded[partner + o]),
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
  rounder: Rounder;
  groups: number;
  hessian: Hessian;
  encoding?: Affine;
}

export async function roundLayer(
  { rounder, groups, hessian, encoding }: Task,
  algebra: LinearAlgebra,
): Promise<Int8Array> {
  const { outputs, groupInputs, taps } = rounder.shape;
  const codes = new Int8Array(rounder.weights.length);
  const row = groupInputs * taps;
  const size = hessian.blockChannels * taps;
  const groupOutputs = outputs / groups;
  const step = Math.max(LEAST_OUTPUTS, Math.floor(VALUES_AT_ONCE / size));
  for (let block = 0; block < (groups * row) / size; block++) {
    const compensation = await gptqFactorsFor(algebra, hessian, block, taps, encoding);
    const end = (Math.floor((block * size) / row) + 1) * groupOutputs;
    for (let firstOutput = end - groupOutputs; firstOutput < end; firstOutput += step) {
      const tile = { firstOutput, outputs: Math.min(step, end - firstOutput), start: (block * size) % row };
      await roundTile(algebra, rounder, compensation, tile, codes);
    }
  }
  return codes;
}

export function roundTask(task: Task, shared?: LinearAlgebra): Promise<Int8Array> {
  return withSharedOrSingleThreadAlgebra(shared, (algebra) => roundLayer(task, algebra));
}

/** Rounds each weight so as to offset the errors of those before it (Frantar et al., GPTQ, 2022). */
export function roundByGptq(task: Task, algebra: LinearAlgebra): Promise<Int8Array> {
  const isSent = isWorthSendingToWorker(task.rounder.weights);
  return isSent ? runOnAnyThread('quantization/rounding/gptq.js', roundTask, task) : roundTask(task, algebra);
}
