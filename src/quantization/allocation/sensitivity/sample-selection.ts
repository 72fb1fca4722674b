import type { Feed } from '../../../backends/runtime/session.js';
import type { Dataset, Sample } from '../../../data/dataset.js';
import { countValues } from '../../../evaluation/fidelity/examples.js';
import type { TensorData } from '../../../ir/graph/tensor.js';
import { tileOrCrop } from '../../../passes/resize-feeds.js';

/** Most networks take only multiples of their total stride, which is rarely more than this. */
const STRIDE = 64;

/** The middle of a tensor, with about this share of its values. Only its long axes are cut. */
function middleOf(tensor: TensorData, share: number): TensorData {
  if (share >= 1) return tensor;
  const isLong = tensor.dims.map((size, axis) => axis > 0 && size > 2 * STRIDE);
  const kept = share ** (1 / isLong.filter(Boolean).length);
  const sizes = tensor.dims.map((size, axis) =>
    isLong[axis] ? STRIDE * Math.max(2, Math.floor((kept * size) / STRIDE)) : size,
  );
  const starts = tensor.dims.map((size, axis) => (size - sizes[axis]) >> 1);
  return tileOrCrop(tensor, sizes, starts);
}

function mapped(feed: Feed, change: (tensor: TensorData, name: string) => TensorData): Feed {
  return Object.fromEntries(Object.entries(feed).map(([name, tensor]) => [name, change(tensor, name)]));
}

/** This share of each sample, repeated or cropped to the median size among them. One that changes gets a new id. */
export async function loadSamplesAtCommonSize(data: Dataset, share: number): Promise<Sample[]> {
  const samples: Sample[] = [];
  const changed = (sample: Sample, change: Parameters<typeof mapped>[1]): Sample => {
    const feed = mapped(sample.feed, change);
    const isSame = Object.keys(feed).every((name) => feed[name].data === sample.feed[name].data);
    return isSame ? sample : { ...sample, id: `${sample.id} resized`, feed };
  };
  for await (const sample of data.stream('Reading samples')) {
    if (Object.values(sample.feed).every(({ data }) => data.length))
      samples.push(changed(sample, (tensor) => middleOf(tensor, share)));
  }
  const median = samples.toSorted((a, b) => countValues(a.feed) - countValues(b.feed)).at(samples.length >> 1);
  if (!median) return [];
  return samples.map((sample) => changed(sample, (tensor, name) => tileOrCrop(tensor, median.feed[name].dims)));
}

/** A short sample, as many times as there are samples. Each run has other noise, and other gradients. */
export async function repeatShortSample(data: Dataset): Promise<Sample[]> {
  const samples: Sample[] = [];
  for await (const sample of data.stream('Reading samples')) samples.push(sample);
  const short = samples.toSorted((a, b) => countValues(a.feed) - countValues(b.feed))[samples.length >> 2];
  return samples.map(() => ({ ...short, id: `${short.id} repeated` }));
}
