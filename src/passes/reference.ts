/**
 * The numerical check of the rewrites: records a model's outputs on a few inputs, and compares other graphs with them.
 * A *decision* is the result of a discontinuous operator such as TopK. The reference records its decisions as extra
 * outputs, and a graph under test takes them as inputs.
 */

import {
  ignoreRuntimeFailure,
  type NamedTensors,
  RuntimeFailure,
  reportFailureAsModelError,
  type Session,
  withSession,
} from '../backends/runtime/session.js';
import type { Job } from '../common/job.js';
import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../ir/graph/graph.js';
import { findHighestMaskValue } from '../ir/graph/masking.js';
import { asFloats, type TensorData } from '../ir/graph/tensor.js';
import type { ModelFile } from '../ir/onnx/read.js';
import { DATA_TYPES } from '../ir/onnx/tensors.js';
import { withDecisionInputs, withDecisionOutputs } from './discrete-decisions.js';
import { generateResizedFeeds } from './resize-feeds.js';

/**
 * The outputs that a rewritten graph is checked against: those of the original model or, for the rewrites that follow
 * quantization, those of the quantized graph before these rewrites.
 */
export interface ReferenceOutputs {
  /** The model's name, for messages. */
  name: string;
  /**
   * The input tensors (`feed`) and the outputs of each test run: a few data samples, and then one sample at other input
   * sizes if the model accepts any.
   */
  testCases: { feed: NamedTensors; outputs: NamedTensors }[];
  /** The largest relative L2 error allowed in a float output. */
  tolerance: number;
}

/**
 * The relative L2 error allowed, by the model's float type. Both tolerances are well above what reordered arithmetic
 * causes, and the float32 tolerance is well below quantization error.
 */
const FLOAT_TOLERANCE = { float32: 1e-3, float16: 3e-2 };
/**
 * The relative L2 error allowed in a quantized graph. It is loose because a last-bit difference can change a quantized
 * value by one step, after which all later layers round differently.
 */
const QUANTIZED_TOLERANCE = 0.25;
/** The RMS error allowed on top of the relative tolerance, for outputs that are near zero. */
const ABSOLUTE_TOLERANCE = 1e-6;
/** The fraction of an integer output's elements that may differ, because a Cast from float can flip at a boundary. */
const MAX_INTEGER_MISMATCH_FRACTION = 0.01;
/** How many samples the reference is recorded on. */
const REFERENCE_SAMPLE_COUNT = 3;

/**
 * Returns whether two tensors differ in shape, or in value by more than the tolerance. Attention-mask values such as
 * -1e9 would dominate the norm, so they are left out of it and compared one by one.
 */
function exceedsTolerance(expectedTensor: TensorData, actualTensor: TensorData, tolerance: number): boolean {
  if (String(expectedTensor.dims) !== String(actualTensor.dims)) return true;
  const expected = asFloats(expectedTensor);
  const actual = asFloats(actualTensor);
  // Elements at or below this are taken to be attention-mask values.
  const highestMaskValue = findHighestMaskValue(expected);
  let signalEnergy = 0;
  let errorEnergy = 0;
  let mismatches = 0;
  for (let i = 0; i < expected.length; i++) {
    if (expected[i] > highestMaskValue && Number.isFinite(expected[i])) signalEnergy += expected[i] ** 2;
    // Object.is makes NaN equal to NaN.
    if (expected[i] === actual[i] || Object.is(expected[i], actual[i])) continue;
    const isMatchingMask = expected[i] <= highestMaskValue && Math.abs(actual[i] / expected[i] - 1) < tolerance;
    if (isMatchingMask) continue;
    errorEnergy += (expected[i] - actual[i]) ** 2;
    mismatches++;
  }
  if (!expectedTensor.type.startsWith('float')) return mismatches > MAX_INTEGER_MISMATCH_FRACTION * expected.length;
  const allowedError = tolerance * Math.sqrt(signalEnergy) + ABSOLUTE_TOLERANCE * Math.sqrt(expected.length);
  // The comparison is negated so that a NaN error counts as a mismatch.
  return !(Math.sqrt(errorEnergy) <= allowedError);
}

/**
 * Runs a graph on the reference's inputs. Returns undefined if it reproduces the outputs, and otherwise a phrase for a
 * message, such as `changed the output "logits"`.
 */
export async function findMismatch(
  graph: Graph,
  { testCases, tolerance }: ReferenceOutputs,
  job: Job,
): Promise<string | undefined> {
  const compareTestCases = async (session: Session): Promise<string | undefined> => {
    for (const { feed, outputs } of testCases) {
      await job.reportProgress('Checking the rewrites');
      // The recorded outputs include the results of discontinuous operators such as TopK. This graph takes those as
      // inputs, so that a flipped near tie does not count as a mismatch.
      const actual = await session.run({ ...outputs, ...feed });
      const mismatched = Object.keys(actual).find(
        (name) => outputs[name] && exceedsTolerance(outputs[name], actual[name], tolerance),
      );
      if (mismatched === undefined) continue;
      return graph.find(mismatched)?.isVisibleOutsideGraph
        ? `changed the output "${mismatched}"`
        : 'changed an inner tensor';
    }
    return undefined;
  };
  try {
    return await withSession(
      withDecisionInputs(graph, testCases[0].outputs),
      { optimization: 'disabled' },
      compareTestCases,
    );
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    return `gave a model that does not run (${error.message})`;
  }
}

/** Returns whether any constant, any Cast's result, or any tensor type that the file declares is float16. */
function containsFp16(graph: Graph): boolean {
  return graph.values().some(({ constant, declared, producer }) => {
    const isCastToFp16 = producer?.type === 'Cast' && producer.number('to', 0) === DATA_TYPES.float16;
    return isCastToFp16 || (constant ?? declared)?.type === 'float16';
  });
}

/**
 * Runs the original model on a few samples, and on one resized sample if it has dynamic axes, and records the outputs.
 */
export function recordReference(
  { name, graph }: Pick<ModelFile, 'name' | 'graph'>,
  data: Dataset,
): Promise<ReferenceOutputs> {
  const record = async (session: Session): Promise<ReferenceOutputs> => {
    const testCases: ReferenceOutputs['testCases'] = [];
    for await (const { feed } of data.subsample(REFERENCE_SAMPLE_COUNT).stream('Running FP32')) {
      testCases.push({ feed, outputs: await session.run(feed) });
    }
    if (!testCases.length) {
      const { feed } = await data.first();
      testCases.push({ feed, outputs: await session.run(feed) });
    }
    // The first resized sample that the model accepts catches a rewrite that holds only at the samples' sizes.
    for (const feed of generateResizedFeeds(graph.inputs, testCases[0].feed)) {
      const outputs = await ignoreRuntimeFailure(session.run(feed));
      if (!outputs) continue;
      testCases.push({ feed, outputs });
      break;
    }
    return { name, testCases, tolerance: containsFp16(graph) ? FLOAT_TOLERANCE.float16 : FLOAT_TOLERANCE.float32 };
  };
  return reportFailureAsModelError(name, () =>
    withSession(withDecisionOutputs(graph), { optimization: 'disabled' }, record),
  );
}

/** Records a quantized graph's outputs on the first and the last input of a float reference. */
export function recordQuantizedReference(
  graph: Graph,
  { name, testCases }: ReferenceOutputs,
): Promise<ReferenceOutputs> {
  return withSession(withDecisionOutputs(graph), { optimization: 'disabled' }, async (session) => {
    const quantizedTestCases: ReferenceOutputs['testCases'] = [];
    for (const { feed } of new Set([testCases[0], testCases[testCases.length - 1]])) {
      quantizedTestCases.push({ feed, outputs: await session.run(feed) });
    }
    return { name, testCases: quantizedTestCases, tolerance: QUANTIZED_TOLERANCE };
  });
}
