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
 * Returns a function that passes a sample through, and throws if it contains NaN that the model cannot handle. The
 * model handles NaN if it tests for it, and its outputs on the first such sample contain none.
 */
export function createNaNCheck(
  graph: Graph,
  sideInputs: NamedTensors,
): (name: string, feed: NamedTensors) => Promise<NamedTensors> {
  let trialRun: Promise<NamedTensors | undefined> | undefined;
  return async (name, feed) => {
    const input = Object.keys(feed).find((key) => containsNaN(feed[key]));
    if (input === undefined) return feed;
    trialRun ??= ignoreRuntimeFailure(
      withSession(graph, { optimization: 'disabled' }, (session) => session.run({ ...sideInputs, ...feed })),
    );
    const results = await trialRun;
    // A Relu or a MaxPool can swallow NaN by chance, so the model must also test for it, with IsNaN or x == x.
    const modelTestsForNaN = listScopes(graph)
      .flatMap((scope) => scope.nodes())
      .some(({ type, inputs: [a, b] }) => type === 'IsNaN' || (type === 'Equal' && a === b));
    if (results && modelTestsForNaN && !Object.values(results).some(containsNaN)) return feed;
    const problem = `${name} holds NaN for input "${input}", which the model does not treat as a missing value`;
    throw new KenosisError('invalid-data', `${problem}. Remove or fix that sample.`);
  };
}
