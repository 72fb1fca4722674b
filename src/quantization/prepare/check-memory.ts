/**
 * Estimates the memory that quantization needs, so that a run that cannot fit fails at the start and not after minutes.
 */

import { totalmem } from 'node:os';
import type { NamedTensors } from '../../backends/runtime/session.js';
import type { Settings } from '../../backends/targets/settings.js';
import { KenosisError } from '../../common/errors.js';
import { formatBytes } from '../../common/format.js';
import { sum } from '../../common/math.js';
import { findImageAxes } from '../../data/images/preprocessing.js';
import { allNumbers, observedElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { countWeightBytes } from '../../ir/onnx/write.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { withLiftedConstants } from '../../passes/lift-constants.js';

/**
 * A lower bound on peak memory, as a multiple of the model's weight bytes, for each `--effort` and for `--precision
 * weights`. Empirical. The evaluation at the end of a run loads both the FP32 model and the quantized one, and the
 * runtime expands weight-only int8 to float. The default effort also holds calibration statistics and a trial
 * quantization of the model.
 */
const WEIGHT_MEMORY_FACTOR = { default: 1.8, fast: 1.5, weights: 2.2 };
/**
 * The number of activations of the largest size that are alive at once: a layer's input and output, in each of two
 * sessions.
 */
const LIVE_ACTIVATIONS = 4;
const FLOAT32_BYTES = 4;

/** Returns the bytes of memory that this process may use, which a container may limit. */
export function getMachineMemory(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

/** Estimates the bytes of the graph's largest activation on one sample, by shape inference. */
function estimateLargestActivationBytes(source: Graph, feed: NamedTensors): number {
  // In this copy, Constant nodes have become initializers, so they do not count as activations.
  const graph = withLiftedConstants(source);
  for (const input of graph.inputs) input.observedDims = feed[input.name]?.dims;
  inferShapes(graph);
  // Shape inference has set each value's `observedDims`, its shape on this sample, which `observedElementCount` reads.
  const activations = graph.values().filter(({ constant }) => !constant);
  return FLOAT32_BYTES * activations.reduce((largest, value) => Math.max(largest, observedElementCount(value)), 0);
}

/**
 * Checks that quantizing these graphs can fit in memory.
 *
 * @param name The model's name, for the error message.
 * @param feed The first graph's input tensors for one sample.
 * @throws If it cannot. The message names a flag that would make it fit, if there is one.
 */
export function checkMemory(
  name: string,
  graphs: readonly Graph[],
  feed: NamedTensors,
  settings: Settings,
  availableBytes = getMachineMemory(),
): void {
  const [firstGraph] = graphs;
  const activationBytes = LIVE_ACTIVATIONS * estimateLargestActivationBytes(firstGraph, feed);
  const weightBytes = sum(graphs.map(countWeightBytes));
  const mode = settings.precision === 'weights' ? 'weights' : settings.effort;
  const peakMemoryForWeights = WEIGHT_MEMORY_FACTOR[mode] * weightBytes;
  const neededBytes = peakMemoryForWeights + activationBytes;
  if (neededBytes <= availableBytes) return;

  const hasDynamicImageSize = firstGraph.inputs.some(
    (input) => findImageAxes(input) && !allNumbers(input.declared?.dims?.slice(1)),
  );
  let remedy = 'No flag makes it fit, so use a machine with more';
  if (hasDynamicImageSize && peakMemoryForWeights < availableBytes) remedy = 'Calibrate at a smaller --size';
  if (WEIGHT_MEMORY_FACTOR.fast * weightBytes + activationBytes <= availableBytes)
    remedy = `It fits with ${mode === 'weights' ? '--precision auto ' : ''}--effort fast`;
  const problem = `Quantizing ${name} takes at least ${formatBytes(neededBytes)} of memory, and there are ${formatBytes(availableBytes)}`;
  throw new KenosisError('out-of-memory', `${problem}. ${remedy}.`);
}
