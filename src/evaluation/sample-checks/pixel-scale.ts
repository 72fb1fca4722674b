/**
 * Two measurements that reveal images normalized differently than in training, such as 0..255 instead of 0..1: the standard
 * deviation of the first Convs' activations, and a classifier's confidence under alternative normalizations.
 */

import { type NamedTensors, withSession } from '../../backends/runtime/session.js';
import type { Preprocessing } from '../../common/api/measures.js';
import { quantile, sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, product, type TensorData } from '../../ir/graph/tensor.js';
import { toExampleOutputs } from '../fidelity/example-outputs.js';
import { hasUnitLength } from '../tasks/classification/embeddings.js';
import { isBatchOfVectors, isInUnitRange } from '../tasks/columns.js';
import { findOutputActivation } from '../tasks/output-activation.js';

const MAX_IMAGES_FOR_STD = 6;
const MAX_IMAGES_FOR_CONFIDENCE = 12;
/** The number of weighted layers, from the input, whose activations are measured. */
const LAYERS_TO_MEASURE = 2;
/** A channel with at least this many pixels is subsampled. */
const SUBSAMPLING_THRESHOLD_PIXELS = 512;
/**
 * The range of lengths within which an output is taken for class scores. With fewer classes, even a wrong normalization
 * looks confident.
 */
const CLASS_COUNT_RANGE = { min: 10, max: 2 ** 15 };

/**
 * Returns the outputs of the Convs among the first layers, or none if the very first layer is not a Conv.
 * `graph` must have its BatchNormalizations folded into the Convs already. Convs that only stand in for an elementwise
 * operator are not counted as layers.
 */
function findFirstConvOutputs(graph: Graph): Value[] {
  const layers = graph
    .nodes()
    .filter((node) => asLayer(node) && !node.isElementwiseOpAsConv)
    .slice(0, LAYERS_TO_MEASURE);
  return layers[0]?.typeUnlessExcluded === 'Conv'
    ? layers.filter(({ typeUnlessExcluded: op }) => op === 'Conv').map(({ output }) => output)
    : [];
}

/**
 * Returns the median over channels of the standard deviation between images, given one NCHW activation for each image. It is
 * estimated from differences at the same pixel, so that patterns common to all images, such as padding, do not count.
 */
function computeMedianChannelStd(activations: readonly TensorData[]): number {
  const [, channels, ...spatialDims] = activations[0].dims;
  const pixelCount = product(spatialDims);
  const images = activations.map(asFloats);
  // The step is odd, so that in an image of even width it does not keep hitting the same columns.
  const step = 1 + 2 * Math.floor(pixelCount / SUBSAMPLING_THRESHOLD_PIXELS);
  const channelStds = Array.from({ length: channels }, (_, channel) => {
    const squaredDifferences: number[] = [];
    for (let index = channel * pixelCount; index < (channel + 1) * pixelCount; index += step) {
      for (let image = 1; image < images.length; image++)
        squaredDifferences.push((images[image][index] - images[image - 1][index]) ** 2);
    }
    // The difference of two independent values has twice their variance.
    return Math.sqrt(sum(squaredDifferences) / squaredDifferences.length / 2);
  });
  return quantile(channelStds, 0.5);
}

/** Returns the standard deviation of each of the first Convs' outputs. It is near 1 if the images are normalized as in training. */
export async function measureFirstConvStds(graph: Graph, data: Dataset): Promise<number[]> {
  const names = findFirstConvOutputs(graph).map(({ name }) => name);
  if (!names.length) return [];
  return withSession(graph.extractOutputs(names), {}, async (session) => {
    const runs: NamedTensors[] = [];
    for await (const { feed } of data.subsample(MAX_IMAGES_FOR_STD).stream('Checking the preprocessing'))
      runs.push(await session.run(feed));
    return runs.length > 1 ? names.map((name) => computeMedianChannelStd(runs.map((outputs) => outputs[name]))) : [];
  });
}

export type Normalization = Pick<Preprocessing, 'mean' | 'std'>;

/** Undoes an image's normalization and applies another. The new mean and std may have one value for all channels. */
function renormalize(image: TensorData, current: Preprocessing, target: Normalization): TensorData {
  const channelStride = current.layout === 'NCHW' ? product(current.size) : 1;
  const data = asFloats(image).map((value, index) => {
    const channel = Math.floor(index / channelStride) % current.channels;
    const pixel = value * current.std[channel] + current.mean[channel];
    return (pixel - target.mean[channel % target.mean.length]) / target.std[channel % target.std.length];
  });
  return { ...image, data };
}

/** Returns the probability of the top class, from either probabilities or logits. */
function computeTopProbability(scores: Float32Array): number {
  const top = Math.max(...scores);
  if (isInUnitRange({ low: Math.min(...scores), high: top })) return top;
  return 1 / scores.reduce((total, logit) => total + Math.exp(logit - top), 0);
}

/**
 * Returns a classifier's mean top-1 probability under each of `normalizations`, or undefined unless the model is a
 * single-output classifier with a float32 image input. `input` names the image input, and `preprocessing` is what has
 * been applied to the images in `data`.
 */
export function measureConfidences(
  graph: Graph,
  { data, input, preprocessing }: { data: Dataset; input: string; preprocessing: Preprocessing },
  normalizations: readonly Normalization[],
): Promise<number[] | undefined> {
  if (graph.outputs.length > 1) return Promise.resolve(undefined);
  return withSession(graph, {}, async (session) => {
    const topProbabilities = normalizations.map((): number[] => []);
    for await (const { feed } of data.subsample(MAX_IMAGES_FOR_CONFIDENCE).stream('Checking the preprocessing')) {
      if (feed[input].type !== 'float32') return undefined;
      for (const [index, normalization] of normalizations.entries()) {
        const image = renormalize(feed[input], preprocessing, normalization);
        const outputs = toExampleOutputs(await session.run({ ...feed, [input]: image }));
        const [[name, output]] = Object.entries(outputs);
        const classCount = Math.max(...output.dims);
        if (!isBatchOfVectors(output) || classCount < CLASS_COUNT_RANGE.min || classCount > CLASS_COUNT_RANGE.max)
          return undefined;
        const isEmbedding = hasUnitLength([outputs], name) || findOutputActivation(graph, name) === 'normalization';
        if (isEmbedding) return undefined;
        topProbabilities[index].push(computeTopProbability(output.values.subarray(0, classCount)));
      }
    }
    return topProbabilities.map((probabilities) => sum(probabilities) / probabilities.length);
  });
}
