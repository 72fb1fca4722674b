import { type Feed, ignoreRuntimeFailure, withSession } from '../backends/runtime/session.js';
import { KenosisError } from '../common/errors.js';
import { allFinite } from '../common/math.js';
import type { Graph } from '../ir/graph/graph.js';
import type { TensorData } from '../ir/graph/tensor.js';
import { listScopes } from '../ir/onnx/bodies.js';

const holdsNaN = ({ data }: TensorData): boolean =>
  data instanceof Float32Array && !allFinite(data) && data.some(Number.isNaN);

/** NaN is a missing value to a model whose outputs are finite on it. The first sample that has one tells. */
export function createNaNCheck(graph: Graph, side: Feed): (name: string, feed: Feed) => Promise<Feed> {
  let outputs: Promise<Feed | undefined> | undefined;
  return async (name, feed) => {
    const input = Object.keys(feed).find((key) => holdsNaN(feed[key]));
    if (input === undefined) return feed;
    outputs ??= ignoreRuntimeFailure(
      withSession(graph, { optimization: 'disabled' }, (session) => session.run({ ...side, ...feed })),
    );
    const results = await outputs;
    // A Relu or a MaxPool can swallow NaN by chance, so the model must also test for it.
    const testsForIt = listScopes(graph)
      .flatMap((scope) => scope.nodes())
      .some(({ type, inputs: [a, b] }) => type === 'IsNaN' || (type === 'Equal' && a === b));
    if (results && testsForIt && !Object.values(results).some(holdsNaN)) return feed;
    const problem = `${name} holds NaN for input "${input}", which the model does not take for a missing value`;
    throw new KenosisError('invalid-data', `${problem}. Remove or mend that sample.`);
  };
}
