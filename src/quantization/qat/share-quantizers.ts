import type { NamedTensors } from '../../backends/runtime/session.js';
import type { Settings } from '../../backends/targets/settings.js';
import { required } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { consumersExceptShapeOps } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { countSteps } from '../../ir/trained-quantizers.js';
import { hoistTrainedQuantizers } from '../../passes/lower/activations/hoist-trained-quantizers.js';
import type { Observer } from '../observers/run-observers.js';
import { runObservers } from '../observers/run-observers.js';
import { QUANTIZER_SHARING_DEFAULTS } from './defaults.js';

/**
 * Lets every consumer of a tensor read it through the trained quantizer that only some of them have.
 *
 * ModelOpt quantizes each Conv's input, and leaves the residual path beside it in float. An int8 kernel has only one
 * output, so the tensor would need a calibrated scale, and then a second rounding to the trained one. Sharing the trained
 * quantizer is faster and more exact, unless it clips values that the other consumers need. The samples decide that.
 */

/** The operators that fold into a Conv, or that run in int8 after one. */
const OPS_AFTER_CONV = new Set([
  'Relu',
  'Clip',
  'LeakyRelu',
  'Add',
  'Div',
  'Mul',
  'BatchNormalization',
  'MaxPool',
  'Concat',
]);

/** Lists the quantizers of tensors that an int8 kernel would compute, and that other nodes read in float. */
function findCandidates(graph: Graph): Node[] {
  const convResults = new Set<Value>();
  for (const node of graph.nodes()) {
    const followsConv =
      OPS_AFTER_CONV.has(node.typeUnlessExcluded) &&
      !node.trainedQuantizer &&
      node.operands.some((operand) => convResults.has(operand));
    if (followsConv || node.typeUnlessExcluded === 'Conv') convResults.add(node.output);
  }
  return [...convResults].flatMap((value) => {
    const consumers = consumersExceptShapeOps(value);
    const quantizers = consumers.filter(({ trainedQuantizer }) => trainedQuantizer);
    const isPartlyQuantized = quantizers.length === 1 && consumers.length > 1 && !value.isVisibleOutsideGraph;
    return isPartlyQuantized && !consumers.some(({ excluded }) => excluded) ? quantizers : [];
  });
}

/** Observes the mean squared error that a trained quantizer's clipping causes. */
class ClippingErrorObserver implements Observer {
  readonly #outputName: string;
  readonly #errors: number[] = [];

  constructor(graph: Graph, quantizer: Node) {
    const error = graph.op('Sub', [quantizer.input, quantizer.output]);
    this.#outputName = graph.addOutput(graph.op('ReduceMean', [graph.op('Mul', [error, error])], { keepdims: 0 }));
  }

  observe(results: NamedTensors): void {
    this.#errors.push(asFloats(results[this.#outputName])[0]);
  }

  get meanSquaredError(): number {
    return sum(this.#errors) / this.#errors.length;
  }
}

/** Shares, in place, each trained quantizer that clips little on the samples. */
export async function shareTrainedQuantizers(graph: Graph, samples: Dataset, settings: Settings): Promise<void> {
  const { minSteps, maxClippingToRoundingError } = QUANTIZER_SHARING_DEFAULTS;
  const candidates = findCandidates(graph);
  const createObservers = (observed: Graph): ClippingErrorObserver[] =>
    candidates.map(({ id }) => new ClippingErrorObserver(observed, observed.node(id)));
  const observers = await runObservers(graph, [samples], createObservers, 'Measuring clipping');
  for (const [index, node] of candidates.entries()) {
    const quantizer = required(node.trainedQuantizer, 'trained quantizer');
    const roundingError = quantizer.scale ** 2 / 12;
    const clipsLittle = observers[index].meanSquaredError <= maxClippingToRoundingError * roundingError;
    if (!clipsLittle || countSteps(quantizer) < minSteps) continue;
    const { input, output } = node;
    for (const consumer of [...input.consumers]) if (consumer !== node) consumer.replaceInput(input, output);
  }
  hoistTrainedQuantizers.apply(graph, settings);
  graph.prune();
  inferShapes(graph);
}
