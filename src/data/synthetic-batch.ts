/** Turns one synthetic sample into a batch, for `bench --batch`. */

import type { NamedTensors } from '../backends/runtime/session.js';
import { KenosisError } from '../common/errors.js';
import { concatAlongFirstAxis } from '../ir/graph/concat.js';
import type { Graph } from '../ir/graph/graph.js';
import { asFloats, castValues, type TensorData } from '../ir/graph/tensor.js';
import { describeInput } from './inputs.js';
import { isMaskName } from './text/texts.js';

/** The length of a batch's shortest text, as a fraction of its longest. A third of the positions are then padding. */
const SHORTEST_TEXT_FRACTION = 1 / 3;

/** Returns a [batch, tokens] mask whose rows are evenly spaced in length, and padded on the right. */
function padRows(mask: TensorData): TensorData {
  const [rowCount, length] = mask.dims;
  const values = asFloats(mask).map((_, index) => {
    const fraction = 1 - ((1 - SHORTEST_TEXT_FRACTION) * Math.floor(index / length)) / (rowCount - 1);
    return Number(index % length < fraction * length);
  });
  return { ...mask, data: castValues(mask.type, values) };
}

/**
 * Repeats a sample along the first axis of each input that leaves that axis open.
 *
 * @throws KenosisError `invalid-option` if no input does, or if `--shape` has set a batch size already.
 */
export function createBatch(feed: NamedTensors, size: number, { inputs }: Graph): NamedTensors {
  const batched = inputs.filter(
    ({ name, declared }) => feed[name]?.dims[0] === 1 && typeof declared?.dims?.[0] !== 'number',
  );
  if (!batched.length)
    throw new KenosisError(
      'invalid-option',
      `--batch needs an open first axis that --shape leaves at 1, and input ${describeInput(inputs[0])} has none. Leave --batch out.`,
    );
  const entries = batched.map(({ name }) => {
    const tensor = concatAlongFirstAxis(Array<TensorData>(size).fill(feed[name]));
    return [name, isMaskName(name) && tensor.dims.length === 2 ? padRows(tensor) : tensor];
  });
  return { ...feed, ...Object.fromEntries(entries) };
}
