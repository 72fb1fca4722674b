/**
 * Padded variants of calibration samples.
 *
 * Samples that were saved one at a time have a mask of all ones, while a batch in production is padded. Masking changes
 * the ranges of attention scores, gates and pooled features, so calibration also runs on copies with part of the mask off.
 */

import type { Feed } from '../backends/runtime/session.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { asFloats, castValues, product, type TensorData } from '../ir/graph/tensor.js';
import type { Dataset, DatasetItem } from './dataset.js';
import { isGatherIndex } from './text/padding.js';
import { isMaskName } from './text/texts.js';

/** The share of each sequence that a variant leaves unmasked. There is one variant for each. */
const UNMASKED_SHARES = [0.75, 0.5, 0.25, 0.1, 0.9, 0.6, 0.35, 0.2];

/** How many samples are read to tell whether an input ever shows padding. */
const INSPECTED_SAMPLES = 16;

/** A smaller float input of ones is a setting, such as a scale factor, unless its name says that it is a mask. */
const LEAST_UNNAMED_MASK = 8;

/** One way in which a model is told of padding. */
interface PaddingSignal {
  /** Whether this input is such a signal, and shows no padding in this call. */
  isUnpadded(input: Value, feed: Feed): boolean;
  /** Returns the input with only the leading `share` of each sequence unmasked. */
  pad(tensor: TensorData, share: number): TensorData;
}

const isFloat = ({ type }: TensorData): boolean => type.includes('float');
const keptLength = (length: number, share: number): number => Math.max(1, Math.floor(share * length));

/** A mask of ones, or in PyTorch's `key_padding_mask` convention a mask of zeros. */
const MASK: PaddingSignal = {
  isUnpadded(input, feed) {
    const tensor = feed[input.name];
    const isNamed = isMaskName(input.name);
    if (product(tensor.dims.slice(1)) < 2 || isGatherIndex(input)) return false;
    const values = asFloats(tensor);
    if (values.every((value) => value === 1)) return isNamed || !isFloat(tensor) || values.length >= LEAST_UNNAMED_MASK;
    return values.every((value) => value === 0) && (tensor.type === 'bool' || (isNamed && !isFloat(tensor)));
  },
  pad(tensor, share) {
    // The sequence is the last axis that is longer than 1, so positions along it are adjacent.
    const length = tensor.dims.findLast((size) => size > 1) ?? 1;
    const values = asFloats(tensor).map((value, index) =>
      index % length < keptLength(length, share) ? value : 1 - value,
    );
    return { ...tensor, data: castValues(tensor.type, values) };
  },
};

/** One length for each sequence, from which the model builds its mask. */
const LENGTHS: PaddingSignal = {
  isUnpadded(input, feed) {
    const tensor = feed[input.name];
    if (tensor.dims.length !== 1 || !tensor.type.startsWith('int') || isGatherIndex(input)) return false;
    const lengths = asFloats(tensor);
    const hasFullLength = ({ dims: [batch, ...sizes] }: TensorData): boolean =>
      batch === lengths.length && lengths.every((length) => length > 1 && sizes.includes(length));
    return Object.values(feed).some(hasFullLength);
  },
  pad: (tensor, share) => ({
    ...tensor,
    data: castValues(
      tensor.type,
      asFloats(tensor).map((length) => keptLength(length, share)),
    ),
  }),
};

/** Returns padded copies of a few samples, or none if the model has no mask or the samples already have padding. */
export async function createPaddedVariants(graph: Graph, data: Dataset): Promise<DatasetItem[]> {
  // A stream's chunks depend on their order, and are never padded.
  if (graph.inputs.length < 2 || data.carriedStates.length) return [];
  let unpadded = graph.inputs.flatMap((input) => [MASK, LENGTHS].map((signal) => ({ input, signal })));
  for await (const { feed } of data.take(INSPECTED_SAMPLES).stream('Reading samples')) {
    unpadded = unpadded.filter(({ input, signal }) => feed[input.name] && signal.isUnpadded(input, feed));
    if (!unpadded.length) return [];
  }
  return data.take(UNMASKED_SHARES.length).examples.map(({ name, load }, index) => ({
    name: `${name} (padded)`,
    load,
    augment(feed) {
      const padded = unpadded.map(({ input, signal }) => [
        input.name,
        signal.pad(feed[input.name], UNMASKED_SHARES[index]),
      ]);
      return { ...feed, ...Object.fromEntries(padded) };
    },
  }));
}
