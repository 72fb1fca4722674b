/** Decides whether NaN in a sample is a missing value that the model handles, or a defect in the data. */

import { ignoreRuntimeFailure, type NamedTensors, withSession } from '../backends/runtime/session.js';
import { KenosisError } from '../common/errors.js';
import { allFinite } from '../common/math.js';
import type { Graph } from '../ir/graph/graph.js';
import type { TensorData } from '../ir/graph/tensor.js';
import { listScopes } from '../ir/onnx/bodies.js';

const containsNaN = ({ data }: TensorData): boolean =>
  data instanceof Float32Array && !allFinite(data) && data.some(Number.isNaN);

/**
 * Returns a function that checks a sample's input tensors (`feed`) and returns them unchanged. It throws if they
 * contain NaN, unless the model treats NaN as a missing value: the graph tests for NaN, and its outputs have none on
 * the first sample that contains NaN.
 *
 * @param sideInputs The model's remaining inputs, which are the same for every sample.
 */
export function createNaNCheck(
  graph: Graph,
  sideInputs: NamedTensors,
): (sampleName: string, feed: NamedTensors) => Promise<NamedTensors> {
  let trialRun: Promise<NamedTensors | undefined> | undefined;
  return async (sampleName, feed) => {
    const input = Object.keys(feed).find((key) => containsNaN(feed[key]));
    if (input === undefined) return feed;
    trialRun ??= ignoreRuntimeFailure(
      withSession(graph, { optimization: 'disabled' }, (session) => session.run({ ...sideInputs, ...feed })),
    );
    const outputs = await trialRun;
    // A Relu or a MaxPool can swallow NaN by chance, so the model must also test for it, with IsNaN or x == x.
    const modelTestsForNaN = listScopes(graph)
      .flatMap((scope) => scope.nodes())
      .some(({ type, inputs: [a, b] }) => type === 'IsNaN' || (type === 'Equal' && a === b));
    if (outputs && modelTestsForNaN && !Object.values(outputs).some(containsNaN)) return feed;
    const problem = `${sampleName} holds NaN for input "${input}", which the model does not treat as a missing value`;
    throw new KenosisError('invalid-data', `${problem}. Remove or fix that sample.`);
  };
}
