import { totalmem } from 'node:os';
import type { Feed } from '../../backends/runtime/session.js';
import type { Settings } from '../../backends/targets/settings.js';
import { KenosisError } from '../../common/errors.js';
import { formatBytes } from '../../common/format.js';
import { sum } from '../../common/math.js';
import { findImageAxes } from '../../data/images/preprocessing.js';
import { allNumbers, sampleElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { countWeightBytes } from '../../ir/onnx/write.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { withLiftedConstants } from '../../passes/lift-constants.js';

/**
 * The least memory that a run takes, as a multiple of the model's weights. The closing check holds FP32 and the result,
 * and the runtime widens stored weights to float. The default effort also holds its statistics and a trial.
 */
const TIMES_WEIGHTS = { default: 1.8, fast: 1.5, weights: 2.2 };
/** A layer's input and result, and those of a probe or of the other model. */
const TIMES_LARGEST_TENSOR = 4;

export function getMachineMemory(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

function largestTensorBytes(source: Graph, feed: Feed): number {
  const graph = withLiftedConstants(source);
  for (const input of graph.inputs) input.sampleDims = feed[input.name]?.dims;
  inferShapes(graph);
  return (
    4 * graph.values().reduce((most, value) => (value.constant ? most : Math.max(most, sampleElementCount(value))), 0)
  );
}

/** Says at the start what would otherwise end in a crash after minutes. `feed` is a sample for the first graph. */
export function checkMemory(
  name: string,
  graphs: readonly Graph[],
  feed: Feed,
  settings: Settings,
  memory = getMachineMemory(),
): void {
  const [graph] = graphs;
  const forTensors = TIMES_LARGEST_TENSOR * largestTensorBytes(graph, feed);
  const forWeights = (mode: keyof typeof TIMES_WEIGHTS): number =>
    TIMES_WEIGHTS[mode] * sum(graphs.map(countWeightBytes));
  const mode = settings.precision === 'weights' ? 'weights' : settings.effort;
  if (forWeights(mode) + forTensors <= memory) return;

  const hasOpenSize = graph.inputs.some((input) => findImageAxes(input) && !allNumbers(input.declared?.dims?.slice(1)));
  let remedy = 'No flag makes it fit, so use a machine with more';
  if (hasOpenSize && forWeights(mode) < memory) remedy = 'Calibrate at a smaller --size';
  if (forWeights('fast') + forTensors <= memory)
    remedy = `It fits with ${mode === 'weights' ? '--precision auto ' : ''}--effort fast`;
  const problem = `Quantizing ${name} takes at least ${formatBytes(forWeights(mode) + forTensors)} of memory, and there are ${formatBytes(memory)}`;
  throw new KenosisError('out-of-memory', `${problem}. ${remedy}.`);
}
