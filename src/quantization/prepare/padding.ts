/** Prepares static quantization for padded batches, when no calibration sample has padding. */

import { type Feed, ignoreRuntimeFailure, type Session, withSession } from '../../backends/runtime/session.js';
import { quantile } from '../../common/math.js';
import type { Dataset, DatasetItem } from '../../data/dataset.js';
import { createPaddedVariants } from '../../data/padded-variants.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { setPrecision } from '../../ir/graph/precision.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { type Observer, runObservers } from '../observers/run-observers.js';

/** A minimum is a mask's fill value, such as -100 or -1e4, if it is this deep and this many times the usual magnitude. Empirical. */
const MASK_FILL = { leastDepth: 50, leastRatio: 8 };

/** Returns the padded variants of some samples, or none if the model does not run on them. */
export async function createRunnablePaddedVariants(graph: Graph, data: Dataset): Promise<DatasetItem[]> {
  const variants = await createPaddedVariants(graph, data);
  if (!variants.length) return [];
  const runAll = async (session: Session): Promise<DatasetItem[]> => {
    for await (const { feed } of data.only().with(variants).stream('Trying padded samples')) await session.run(feed);
    return variants;
  };
  return (await ignoreRuntimeFailure(withSession(graph, { optimization: 'disabled' }, runAll))) ?? [];
}

/** Finds the tensors whose minimum, on a few samples, lies far below all that they usually hold. */
class MaskFillObserver implements Observer {
  readonly #tensors: { name: string; min: string; max: string; deepest: number; magnitudes: number[] }[];

  constructor(graph: Graph) {
    const reduce = (op: string, value: Value): string => graph.addOutput(graph.op(op, [value], { keepdims: 0 }));
    const activations = graph.values().filter(({ type, producer }) => type === 'float32' && producer);
    this.#tensors = activations.map((value) => ({
      name: value.name,
      min: reduce('ReduceMin', value),
      max: reduce('ReduceMax', value),
      deepest: 0,
      magnitudes: [],
    }));
  }

  observe(results: Feed): void {
    for (const tensor of this.#tensors) {
      const [min, max] = [tensor.min, tensor.max].map((name) => asFloats(results[name])[0]);
      if (-min > tensor.deepest) tensor.deepest = -min;
      // An empty tensor, or one with NaN, has no magnitude.
      if (min <= max) tensor.magnitudes.push(Math.max(-min, max));
    }
  }

  maskedTensors(): string[] {
    return this.#tensors.flatMap(({ name, deepest, magnitudes }) => {
      const usualMagnitude = magnitudes.length ? quantile(magnitudes, 0.25) : Infinity;
      return deepest > Math.max(MASK_FILL.leastDepth, MASK_FILL.leastRatio * usualMagnitude) ? name : [];
    });
  }
}

/**
 * Keeps in float the nodes around a tensor that holds a mask's fill value. A range that included the fill value would
 * leave no resolution for the real values, and one that clipped it would stop masking.
 *
 * @param data Mostly unpadded samples, and some padded ones.
 */
export async function keepMaskedTensorsInFloat(graph: Graph, data: Dataset): Promise<void> {
  const [observer] = await runObservers(
    graph,
    [data],
    (probed) => [new MaskFillObserver(probed)],
    'Finding masked tensors',
  );
  for (const name of observer.maskedTensors()) {
    const { producer, consumers } = graph.value(name);
    for (const node of [...(producer ? [producer] : []), ...consumers])
      setPrecision(node, { kind: 'float', reason: 'masked', int8Weights: true });
  }
}
