/**
 * Decides whether the first axis of a NumPy array stacks independent samples or belongs to one sample, as the frames of
 * a video do. The shapes cannot tell if the model's first axis is dynamic. So the model is run on several rows together
 * and on each row alone: independent samples give the same outputs either way.
 *
 * A "row" is one slice of an array along its first axis. A "feed" holds the input tensors of one model run. "Side
 * inputs" are the model inputs that have the same value in every run.
 */

import { ignoreRuntimeFailure, type NamedTensors, type Session, withSession } from '../../backends/runtime/session.js';
import { concatAlongFirstAxis } from '../../ir/graph/concat.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';
import { isRandom } from '../../ir/operators.js';
import type { DatasetItem } from '../dataset.js';
import { openArrayItems } from './arrays.js';

/**
 * The most rows that are run together. Twelve is divisible by 2, 3, 4 and 6, in case the model reshapes its first axis
 * into groups of such a size.
 */
const MAX_TESTED_ROWS = 12;
/**
 * The largest difference between a joint run and separate runs that counts as equal, as a fraction of the output's
 * largest magnitude. Empirical: fp16 rounding stays below it, and a model that mixes its rows differs by far more.
 */
const RELATIVE_TOLERANCE = 0.02;

/** Whether the output of a joint run holds about the same values as the outputs of the separate runs. */
function haveSameValues(jointOutput: TensorData, rowOutputs: readonly TensorData[]): boolean {
  const rowValues = asFloats(concatAlongFirstAxis(rowOutputs));
  const jointValues = asFloats(jointOutput);
  if (rowValues.length !== jointValues.length) return false;
  // The batch of a recurrent model's output is its second axis, so only the values are compared, not their order.
  const sortedRowValues = rowValues.toSorted();
  const maxMagnitude = jointValues.reduce(
    (max, value) => (Number.isFinite(value) ? Math.max(max, Math.abs(value)) : max),
    0,
  );
  return jointValues
    .toSorted()
    .every((value, i) => !(Math.abs(value - sortedRowValues[i]) > RELATIVE_TOLERANCE * maxMagnitude));
}

/**
 * Whether the model rejects these rows one at a time, or gives different outputs on them than on all together. Returns
 * false if the model has random operators, or rejects the rows together.
 */
async function rowsFormOneSample(
  graph: Graph,
  rows: readonly DatasetItem[],
  sideInputs: NamedTensors,
): Promise<boolean> {
  const feeds: NamedTensors[] = [];
  for (const row of rows.slice(0, MAX_TESTED_ROWS)) feeds.push(await row.load());
  const jointFeed = Object.fromEntries(
    Object.keys(feeds[0]).map((name) => [name, concatAlongFirstAxis(feeds.map((feed) => feed[name]))]),
  );
  const outputsDiffer = async (session: Session): Promise<boolean> => {
    const jointOutputs = await ignoreRuntimeFailure(session.run({ ...jointFeed, ...sideInputs }));
    if (!jointOutputs) return false;
    const separateOutputs: NamedTensors[] = [];
    for (const feed of feeds) {
      const outputs = await ignoreRuntimeFailure(session.run({ ...feed, ...sideInputs }));
      if (!outputs) return true;
      separateOutputs.push(outputs);
    }
    const floatOutputNames = Object.keys(jointOutputs).filter((name) => jointOutputs[name].type.startsWith('float'));
    const rowOutputs = (name: string): TensorData[] => separateOutputs.map((outputs) => outputs[name]);
    return floatOutputNames.some((name) => !haveSameValues(jointOutputs[name], rowOutputs(name)));
  };
  // A model with random operators gives different outputs on every run, so the comparison would show nothing.
  if (graph.nodes().some(isRandom)) return false;
  return (await ignoreRuntimeFailure(withSession(graph, {}, outputsDiffer))) ?? false;
}

/**
 * Opens the samples in these files. Each file is one sample if its first axis turns out not to be a batch axis.
 * `sideInputs` holds the model's remaining inputs, which are the same for every sample.
 */
export async function openArraySamples(
  graph: Graph,
  paths: readonly string[],
  inputs: readonly Value[],
  sideInputs: NamedTensors,
): Promise<DatasetItem[]> {
  const rowItems = await openArrayItems(paths, inputs);
  if (rowItems.length <= paths.length || inputs.some(({ declared }) => typeof declared?.dims?.[0] === 'number'))
    return rowItems;
  // With 'sample', the first axis is read as part of one sample, and not as a stack of samples.
  const fileItems = await openArrayItems(paths, inputs, 'sample');
  if (fileItems.length === rowItems.length) return rowItems;
  const rowsOfOneFile = paths
    .map((path) => rowItems.filter(({ name }) => name.startsWith(`${path}[`)))
    .find(({ length }) => length > 1);
  // If there is only one file, and it has more than `MAX_TESTED_ROWS` rows, it is always read as many samples, even if
  // the model mixes its rows.
  const mayBeOneSample = rowsOfOneFile && (paths.length > 1 || rowsOfOneFile.length <= MAX_TESTED_ROWS);
  return mayBeOneSample && (await rowsFormOneSample(graph, rowsOfOneFile, sideInputs)) ? fileItems : rowItems;
}
