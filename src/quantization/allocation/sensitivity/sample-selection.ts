/**
 * Prepares the samples of the sensitivity analysis. Its backward pass has static shapes, so all samples must have the
 * same size. A sample's `feed` is its input tensors, by name.
 */
import type { NamedTensors } from '../../../backends/runtime/session.js';
import type { Dataset, Sample } from '../../../data/dataset.js';
import { countValues } from '../../../evaluation/fidelity/example-outputs.js';
import type { TensorData } from '../../../ir/graph/tensor.js';
import { tileOrCrop } from '../../../passes/resize-feeds.js';
import { SENSITIVITY_ANALYSIS } from '../defaults.js';

/** Crops a tensor around its centre to about `fraction` of its values. The batch axis and short axes are left whole. */
function cropCentre(tensor: TensorData, fraction: number): TensorData {
  if (fraction >= 1) return tensor;
  // A cropped axis's length is a multiple of this, since many networks accept only multiples of their total stride.
  const { cropMultiple } = SENSITIVITY_ANALYSIS;
  const minSize = 2 * cropMultiple;
  const isAxisCropped = tensor.dims.map((size, axis) => axis > 0 && size > minSize);
  const fractionPerAxis = fraction ** (1 / isAxisCropped.filter(Boolean).length);
  const sizes = tensor.dims.map((size, axis) =>
    isAxisCropped[axis] ? Math.max(minSize, cropMultiple * Math.floor((fractionPerAxis * size) / cropMultiple)) : size,
  );
  const starts = tensor.dims.map((size, axis) => Math.floor((size - sizes[axis]) / 2));
  return tileOrCrop(tensor, sizes, starts);
}

/**
 * Applies `resize` to each input of a sample. A sample that changes gets a new id, so that no cached output is used for
 * it.
 */
function resizeSample(sample: Sample, resize: (tensor: TensorData, inputName: string) => TensorData): Sample {
  const feed: NamedTensors = Object.fromEntries(
    Object.entries(sample.feed).map(([name, tensor]) => [name, resize(tensor, name)]),
  );
  const isUnchanged = Object.keys(feed).every((name) => feed[name].data === sample.feed[name].data);
  return isUnchanged ? sample : { ...sample, id: `${sample.id} resized`, feed };
}

function sortBySize(samples: readonly Sample[]): Sample[] {
  return samples.toSorted((a, b) => countValues(a.feed) - countValues(b.feed));
}

/**
 * Loads the samples, crops each to about `cropFraction` of its values, and then tiles or crops all to the median size.
 * Samples with an empty input are skipped.
 */
export async function loadSamplesAtCommonSize(data: Dataset, cropFraction: number): Promise<Sample[]> {
  const samples: Sample[] = [];
  for await (const sample of data.stream('Reading samples')) {
    const hasEmptyInput = Object.values(sample.feed).some((tensor) => !tensor.data.length);
    if (!hasEmptyInput) samples.push(resizeSample(sample, (tensor) => cropCentre(tensor, cropFraction)));
  }
  const median = sortBySize(samples).at(Math.floor(samples.length / 2));
  if (!median) return [];
  return samples.map((sample) => resizeSample(sample, (tensor, name) => tileOrCrop(tensor, median.feed[name].dims)));
}

/**
 * Returns the sample at the first quartile of size, repeated once for every sample in `data`. This is for models whose
 * samples cannot be resized. The repeats are still informative, because each gets different random gradients.
 */
export async function repeatShortSample(data: Dataset): Promise<Sample[]> {
  const samples: Sample[] = [];
  for await (const sample of data.stream('Reading samples')) samples.push(sample);
  const shortSample = sortBySize(samples)[Math.floor(samples.length / 4)];
  return samples.map(() => ({ ...shortSample, id: `${shortSample.id} repeated` }));
}
