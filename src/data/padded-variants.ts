/**
 * Padded variants of calibration samples.
 *
 * Samples that were saved one at a time have a mask of all ones, while a batch in production is padded. Masking changes
 * the ranges of attention scores and pooled features, so a few calibration samples are replaced with copies that are
 * partly masked. A "feed" holds the input tensors of one model run.
 */

import type { NamedTensors } from '../backends/runtime/session.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { asFloats, castValues, product, type TensorData } from '../ir/graph/tensor.js';
import type { Dataset, DatasetItem } from './dataset.js';
import { PADDED_VARIANT_DEFAULTS } from './defaults.js';
import { isGatherIndex } from './text/padding.js';
import { isMaskName } from './text/texts.js';

/** A kind of input that tells a model which positions are padding: a mask, or a list of lengths. */
interface PaddingInputKind {
  /** Whether the input is of this kind, and marks no position of this feed as padding. */
  isUnpadded(input: Value, feed: NamedTensors): boolean;
  /** Returns the input with only the leading fraction of each sequence unmasked. */
  pad(tensor: TensorData, unmaskedFraction: number): TensorData;
}

const isFloat = ({ type }: TensorData): boolean => type.includes('float');
const unmaskedLength = (length: number, unmaskedFraction: number): number =>
  Math.max(1, Math.floor(unmaskedFraction * length));

/** A mask, which is all ones without padding, or all zeros in PyTorch's `key_padding_mask` convention. */
const MASK_INPUT: PaddingInputKind = {
  isUnpadded(input, feed) {
    const tensor = feed[input.name];
    const hasMaskName = isMaskName(input.name);
    // A mask covers at least two positions, and an input that indexes a Gather holds ids.
    if (product(tensor.dims.slice(1)) < 2 || isGatherIndex(input)) return false;
    const values = asFloats(tensor);
    if (values.every((value) => value === 1))
      return hasMaskName || !isFloat(tensor) || values.length >= PADDED_VARIANT_DEFAULTS.minUnnamedMaskElements;
    return values.every((value) => value === 0) && (tensor.type === 'bool' || (hasMaskName && !isFloat(tensor)));
  },
  pad(tensor, unmaskedFraction) {
    // The sequence is the last axis that is longer than 1, so positions along it are adjacent.
    const length = tensor.dims.findLast((size) => size > 1) ?? 1;
    const values = asFloats(tensor).map((value, index) =>
      index % length < unmaskedLength(length, unmaskedFraction) ? value : 1 - value,
    );
    return { ...tensor, data: castValues(tensor.type, values) };
  },
};

/** One length for each sequence, from which the model builds its mask. */
const LENGTHS_INPUT: PaddingInputKind = {
  isUnpadded(input, feed) {
    const tensor = feed[input.name];
    if (tensor.dims.length !== 1 || !tensor.type.startsWith('int') || isGatherIndex(input)) return false;
    const lengths = asFloats(tensor);
    const hasFullLength = ({ dims: [batch, ...sizes] }: TensorData): boolean =>
      batch === lengths.length && lengths.every((length) => length > 1 && sizes.includes(length));
    return Object.values(feed).some(hasFullLength);
  },
  pad: (tensor, unmaskedFraction) => ({
    ...tensor,
    data: castValues(
      tensor.type,
      asFloats(tensor).map((length) => unmaskedLength(length, unmaskedFraction)),
    ),
  }),
};

/** Returns padded copies of a few samples, or none if the model has no mask or the samples already have padding. */
export async function createPaddedVariants(graph: Graph, data: Dataset): Promise<DatasetItem[]> {
  // A mask needs a second input to apply to. A model with recurrent states takes consecutive, unpadded chunks.
  if (graph.inputs.length < 2 || data.carriedStates.length) return [];
  let unpaddedInputs = graph.inputs.flatMap((input) => [MASK_INPUT, LENGTHS_INPUT].map((kind) => ({ input, kind })));
  for await (const { feed } of data.subsample(PADDED_VARIANT_DEFAULTS.inspectedSampleCount).stream('Reading samples')) {
    unpaddedInputs = unpaddedInputs.filter(({ input, kind }) => feed[input.name] && kind.isUnpadded(input, feed));
    if (!unpaddedInputs.length) return [];
  }
  // Variants replace their originals, so at most half of the samples, rounded up, are padded.
  const variantCount = Math.min(PADDED_VARIANT_DEFAULTS.unmaskedFractions.length, Math.ceil(data.size / 2));
  // Side inputs are those with a fixed value, such as from `--input`, and the mask may be one. `augment` is applied to
  // an item's feed once it is loaded.
  return data.subsample(variantCount).itemsWithSideInputs.map(({ name, load }, index) => ({
    name: `${name} (padded)`,
    variantOf: name,
    load,
    augment(feed) {
      const padded = unpaddedInputs.map(({ input, kind }) => [
        input.name,
        kind.pad(feed[input.name], PADDED_VARIANT_DEFAULTS.unmaskedFractions[index]),
      ]);
      return { ...feed, ...Object.fromEntries(padded) };
    },
  }));
}
