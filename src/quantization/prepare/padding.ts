/**
 * Prepares static quantization for padded batches when no calibration sample has padding. It creates *padded variants*,
 * which are copies of samples whose mask or length input marks part of them as padding. Running those reveals the
 * tensors that then hold a mask's large negative fill value.
 */

import { ignoreRuntimeFailure, type NamedTensors, type Session, withSession } from '../../backends/runtime/session.js';
import { quantile } from '../../common/math.js';
import type { Dataset, DatasetItem } from '../../data/dataset.js';
import { createPaddedVariants } from '../../data/padded-variants.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { setPrecision } from '../../ir/graph/precision.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { type Observer, runObservers } from '../observers/run-observers.js';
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

/** The statistics of one activation. */
interface ObservedTensor {
  name: string;
  /** The names of the graph outputs that hold the tensor's minimum and maximum. */
  minOutput: string;
  maxOutput: string;
  /** The magnitude of the most negative value in any sample. */
  largestNegativeMagnitude: number;
  /** The largest absolute value in each sample. */
  magnitudes: number[];
}

/** Finds the tensors whose minimum, on at least one sample, is far below the values that they typically hold. */
class MaskFillObserver implements Observer {
  readonly #tensors: ObservedTensor[];

  constructor(graph: Graph) {
    const addReduction = (op: string, value: Value): string => graph.addOutput(graph.op(op, [value], { keepdims: 0 }));
    const activations = graph.values().filter(({ type, producer }) => type === 'float32' && producer);
    this.#tensors = activations.map((value) => ({
      name: value.name,
      minOutput: addReduction('ReduceMin', value),
      maxOutput: addReduction('ReduceMax', value),
      largestNegativeMagnitude: 0,
      magnitudes: [],
    }));
  }

  observe(results: NamedTensors): void {
    for (const tensor of this.#tensors) {
      const min = asFloats(results[tensor.minOutput])[0];
      const max = asFloats(results[tensor.maxOutput])[0];
      if (-min > tensor.largestNegativeMagnitude) tensor.largestNegativeMagnitude = -min;
      // The comparison is false for an empty tensor and for NaN, which have no magnitude.
      if (min <= max) tensor.magnitudes.push(Math.max(-min, max));
    }
  }

  /** Returns the names of the tensors that held a fill value. */
  listMaskedTensors(): string[] {
    const { minFillMagnitude, minFillRatio, typicalQuantile } = MASK_DETECTION_DEFAULTS;
    return this.#tensors.flatMap(({ name, largestNegativeMagnitude, magnitudes }) => {
      const typicalMagnitude = magnitudes.length ? quantile(magnitudes, typicalQuantile) : Infinity;
      return largestNegativeMagnitude > Math.max(minFillMagnitude, minFillRatio * typicalMagnitude) ? name : [];
    });
  }
}

/**
 * Keeps in float the nodes around a tensor that holds a mask's fill value. A range that included the fill value would
 * leave no resolution for the real values, and one that clipped it would stop masking. The nodes' weights may still be
 * stored as int8.
 *
 * @param data Mostly unpadded samples, and some padded ones.
 */
export async function keepMaskedTensorsInFloat(graph: Graph, data: Dataset): Promise<void> {
  const [observer] = await runObservers(
    graph,
    [data],
    (observedGraph) => [new MaskFillObserver(observedGraph)],
    'Finding masked tensors',
  );
  for (const name of observer.listMaskedTensors()) {
    const { producer, consumers } = graph.value(name);
    for (const node of [...(producer ? [producer] : []), ...consumers])
      setPrecision(node, { kind: 'float', reason: 'masked', int8Weights: true });
  }
}
