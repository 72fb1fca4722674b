/**
 * Prepares static quantization for padded batches when no calibration sample has padding. It creates *padded variants*,
 * which are copies of samples whose mask or length input marks part of them as padding. Running those reveals the
 * tensors that then hold a mask's large negative fill value.
 */

import { ignoreRuntimeFailure, type Session, withSession } from '../../backends/runtime/session.js';
import { quantile } from '../../common/math.js';
import type { Dataset, DatasetItem } from '../../data/dataset.js';
import { createPaddedVariants } from '../../data/padded-variants.js';
import type { Graph } from '../../ir/graph/graph.js';
import { setPrecision } from '../../ir/graph/precision.js';
import { StreamingMinMaxObserver } from '../observers/min-max.js';
import { runObservers } from '../observers/run-observers.js';
import { MASK_DETECTION_DEFAULTS } from './defaults.js';

/** Returns padded variants of some samples, or none if the model fails to run on them. */
export async function createRunnablePaddedVariants(graph: Graph, data: Dataset): Promise<DatasetItem[]> {
  const variants = await createPaddedVariants(graph, data);
  if (!variants.length) return [];
  const runAll = async (session: Session): Promise<DatasetItem[]> => {
    // `only()` with no names is an empty dataset, so this streams just the variants.
    for await (const { feed } of data.only().concat(variants).stream('Trying padded samples')) await session.run(feed);
    return variants;
  };
  return (await ignoreRuntimeFailure(withSession(graph, { optimization: 'disabled' }, runAll))) ?? [];
}

/** The magnitudes that one activation reached. */
interface TensorMagnitudes {
  /** The magnitude of the most negative value in any sample, which may be infinite. */
  largestNegative: number;
  /** The largest absolute value in each sample. */
  bySample: number[];
}

/** Whether a tensor's minimum, on at least one sample, is far below the values that it typically holds. */
function holdsFillValue({ largestNegative, bySample }: TensorMagnitudes): boolean {
  const { minFillMagnitude, minFillRatio, typicalQuantile } = MASK_DETECTION_DEFAULTS;
  const typicalMagnitude = bySample.length ? quantile(bySample, typicalQuantile) : Infinity;
  return largestNegative > Math.max(minFillMagnitude, minFillRatio * typicalMagnitude);
}

/**
 * Keeps in float the nodes around a tensor that holds a mask's fill value. A range that included the fill value would
 * leave no resolution for the real values, and one that clipped it would stop masking. The nodes' weights may still be
 * stored as int8.
 *
 * @param data Mostly unpadded samples, and some padded ones.
 */
export async function keepMaskedTensorsInFloat(graph: Graph, data: Dataset): Promise<void> {
  const activations = graph.values().filter(({ type, producer }) => type === 'float32' && producer);
  const perTensorAxes = new Map(activations.map(({ name }) => [name, undefined]));
  const magnitudesByName = new Map<string, TensorMagnitudes>();
  const record = (name: string, [min]: Float32Array, [max]: Float32Array): void => {
    const magnitudes = magnitudesByName.get(name) ?? { largestNegative: 0, bySample: [] };
    magnitudesByName.set(name, magnitudes);
    if (-min > magnitudes.largestNegative) magnitudes.largestNegative = -min;
    // The comparison is false for an empty tensor and for NaN, which have no magnitude.
    if (min <= max) magnitudes.bySample.push(Math.max(-min, max));
  };
  const createObservers = (observed: Graph) => [new StreamingMinMaxObserver(observed, perTensorAxes, record)];
  await runObservers(graph, [data], createObservers, 'Finding masked tensors');

  for (const [name, magnitudes] of magnitudesByName) {
    if (!holdsFillValue(magnitudes)) continue;
    const { producer, consumers } = graph.value(name);
    for (const node of [...(producer ? [producer] : []), ...consumers])
      setPrecision(node, { kind: 'float', reason: 'masked', int8Weights: true });
  }
}
