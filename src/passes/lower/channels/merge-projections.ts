import { usesLowerings } from '../../../backends/targets/settings.js';
import { sameDims } from '../../../ir/graph/dims.js';
import { asConv, biasOrZeros, createLazyTensor, isPointwise, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { staysFloat } from '../../../ir/graph/precision.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { isReluLike } from '../../../ir/operators.js';
import { inheritNameAndPrecision, liveInt8Nodes, type Rewrite } from '../../rewrite.js';
import { addConcat } from '../builders.js';

/** The two inputs will share a grid, and the two weights their scales. That is harmless while the weights are alike. */
const MOST_UNEVEN = 4;

function isRectified({ producer }: Value): boolean {
  return isReluLike(producer?.op === 'MaxPool' ? producer.input.producer : producer);
}

function asProjection(x: Value, add: Node): Layer | undefined {
  const conv = asConv(x.producer);
  // A Concat does not broadcast, as the Add would.
  const whole = sameDims(x, add.output);
  return conv &&
    !staysFloat(conv.node) &&
    isPointwise(conv) &&
    isRectified(conv.node.input) &&
    x.soleConsumer === add &&
    whole
    ? conv
    : undefined;
}

function magnitude({ weight }: Layer): number {
  return Math.sqrt(weight.floats().reduce((total, value) => total + value * value, 0));
}

/** The Concat copies the inputs, and the Add that it spares costs by the outputs. */
function pays(first: Layer, second: Layer): boolean {
  if (first.groupInputs + second.groupInputs > first.outputs) return false;
  const ratio = magnitude(first) / magnitude(second);
  return Math.max(ratio, 1 / ratio) <= MOST_UNEVEN;
}

function sideBySide(first: Layer, second: Layer): Tensor {
  const inputs = first.groupInputs + second.groupInputs;
  return createLazyTensor(first.weight.dims.with(1, inputs), () => {
    const result = new Float32Array(first.outputs * inputs);
    let start = 0;
    for (const { weight, groupInputs, outputs } of [first, second]) {
      const weights = weight.floats();
      for (let o = 0; o < outputs; o++)
        result.set(weights.subarray(o * groupInputs, (o + 1) * groupInputs), o * inputs + start);
      start += groupInputs;
    }
    return result;
  });
}

/** The sum of two 1×1 Convs, as where a residual network widens, is one Conv on a Concat. That spares two roundings. */
export const mergeProjections: Rewrite = {
  name: 'merge-projections',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const add of liveInt8Nodes(graph, 'Add')) {
      const [first, second] = add.operands.map((x) => asProjection(x, add));
      if (!first || !second || first.node.input === second.node.input || !pays(first, second)) continue;
      const x = addConcat(graph, [first.node.input, second.node.input], 1);
      const merged = graph.add('Conv', [x], { kernel_shape: first.weight.dims.slice(2) }, `${add.id}_merged`);
      const secondBias = biasOrZeros(second);
      const biases = biasOrZeros(first).map((bias, o) => bias + secondBias[o]);
      setWeights(graph, merged, sideBySide(first, second), biases);
      graph.replace(add.output, inheritNameAndPrecision(merged, first.node));
    }
  },
};
