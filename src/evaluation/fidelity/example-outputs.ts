/**
 * Converts the tensors that a session returns into the form that metrics read. A *sample* is the input of one run, and
 * may be a batch. An *example* is one item of that batch, and `ExampleOutputs` holds its outputs as floats.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import { sum } from '../../common/math.js';
import type { Sample } from '../../data/dataset.js';
import { isMaskName } from '../../data/text/texts.js';
import { asFloats, type ElementType, type TensorData } from '../../ir/graph/tensor.js';
import type { ExampleOutputs, OutputTensor } from '../tasks/task.js';

/**
 * The element types of outputs that hold indices or flags. Only these types are marked `isInteger`: narrower integers
 * are more likely pixels or quantized values.
 */
const INDEX_TYPES: readonly ElementType[] = ['int32', 'int64', 'uint32', 'uint64', 'bool'];

/** Returns the attention mask among the inputs, if there is one and it marks some padding. */
export function findPaddingMask(inputs: NamedTensors): TensorData | undefined {
  const [, mask] = Object.entries(inputs).find(([name, { dims }]) => isMaskName(name) && dims.length === 2) ?? [];
  return mask && asFloats(mask).includes(0) ? mask : undefined;
}

/**
 * Returns a reference output with zeros at the padded positions, if the candidate has only zeros there, as a model from
 * `--skip-padding` does. Otherwise the reference is returned as it is.
 */
export function ignoreSkippedPadding(reference: TensorData, candidate: TensorData, inputs: NamedTensors): TensorData {
  const mask = findPaddingMask(inputs);
  const hasRowPerToken = mask && String(reference.dims.slice(0, 2)) === String(mask.dims);
  if (!hasRowPerToken || reference.type !== 'float32' || String(reference.dims) !== String(candidate.dims))
    return reference;
  const [isReal, candidateValues] = [asFloats(mask), asFloats(candidate)];
  const rowLength = candidateValues.length / isReal.length;
  const isPadded = (index: number): boolean => !isReal[Math.floor(index / rowLength)];
  if (candidateValues.some((value, index) => value !== 0 && isPadded(index))) return reference;
  return {
    ...reference,
    type: 'float32',
    data: asFloats(reference).map((value, index) => (isPadded(index) ? 0 : value)),
  };
}

/** Converts one run's outputs without splitting the batch. Outputs with a row for each token get the padding mask of `inputs`. */
export function toExampleOutputs(outputs: NamedTensors, inputs: NamedTensors = {}): ExampleOutputs {
  const mask = findPaddingMask(inputs);
  const entries = Object.entries(outputs).map(([name, tensor]) => {
    const { dims, type } = tensor;
    const hasRowPerToken = mask && String(dims.slice(0, 2)) === String(mask.dims);
    const output = { dims, values: asFloats(tensor), isInteger: INDEX_TYPES.includes(type) };
    return [name, hasRowPerToken ? { ...output, attentionMask: asFloats(mask) } : output];
  });
  return Object.fromEntries(entries);
}

/** Returns a view of one item of a batched tensor, with a batch size of 1. */
function sliceBatch(
  { dims, values, isInteger, attentionMask }: OutputTensor,
  item: number,
  batchSize: number,
): OutputTensor {
  const slice = (data: Float32Array): Float32Array =>
    data.subarray((item * data.length) / batchSize, ((item + 1) * data.length) / batchSize);
  return {
    dims: dims.with(0, 1),
    values: slice(values),
    isInteger,
    attentionMask: attentionMask && slice(attentionMask),
  };
}

/**
 * Splits one run's outputs by item of the batch. `feed` holds the run's input tensors. If some output has no batch
 * axis, the run is one example.
 */
export function splitIntoExamples({ names, feed }: Omit<Sample, 'id'>, outputs: NamedTensors): ExampleOutputs[] {
  const batchSize = Math.max(...Object.values(feed).map(({ dims }) => (dims.length > 1 ? dims[0] : 1)));
  const batch = toExampleOutputs(outputs, feed);
  const tensors = Object.values(batch);
  const isBatched = tensors.some(({ dims }) => dims.length > 1) && tensors.every(({ dims }) => dims[0] === batchSize);
  if (!isBatched || batchSize < 2) return [batch];
  // `names` identify the items in the batch, such as by file name. A single name stands for the whole batch. With
  // several names, any further items are repeats that pad the batch to its size.
  const itemCount = names.length > 1 ? names.length : batchSize;
  return Array.from({ length: itemCount }, (_, item) =>
    Object.fromEntries(Object.entries(batch).map(([name, tensor]) => [name, sliceBatch(tensor, item, batchSize)])),
  );
}

/** Returns the total number of elements in these tensors. */
export function countValues(tensors: NamedTensors): number {
  return sum(Object.values(tensors).map(({ data }) => data.length));
}
