import { usesLoweringsWithUint8 } from '../../../backends/targets/settings.js';
import { addAffine, asAffine, uniformAffine } from '../../../ir/graph/affine.js';
import { sameChannels, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { absorbAffines, asConv, asLayer, biasOrZeros, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { VALUE_PRESERVING_OPS } from '../../../ir/operators.js';
import { liveInt8Nodes, type Rewrite } from '../../rewrite.js';

/** How far a channel's values reach from their mean, in standard deviations. */
const REACH = 5;
/**
 * The most by which moving the channels off centre may widen the sum's range, and raise its rounding noise. Both were
 * set on the norms of a trained ResNet50 v2, the only pre-activation network that they have been measured on.
 */
const MOST_WIDENING = 2;
const MOST_NOISE = 2.5;

/** The Conv whose result goes nowhere but into this Add, so that its bias can shift the sum. */
function branchOf(add: Node | undefined, beside?: Value): Layer | undefined {
  if (add?.op !== 'Add' || add.inputs[0] === add.inputs[1]) return undefined;
  if (!add.operands.every((x) => sameChannels(x, add.output))) return undefined;
  return add.operands
    .filter((x) => x !== beside && x.soleConsumer === add)
    .map(({ producer }) => asConv(producer))
    .find((conv) => conv);
}

function shiftBias(graph: Graph, conv: Layer, shift: Float64Array, sign: 1 | -1): void {
  const bias = biasOrZeros(conv).map((value, c) => value + sign * shift[c]);
  setWeights(graph, conv.node, conv.weight, bias);
}

/** Judged by the norm's own record of its input. A channel with next to no gain has its threshold far outside it. */
function fitsOneGrid(norm: Node, shift: Float64Array): boolean {
  const [mean, variance] = [3, 4].map((index) => norm.inputs[index]?.constant?.floats() ?? new Float32Array());
  // An exporter that folds the statistics into the gain leaves a variance of 1, which says nothing.
  if (variance.every((value) => value === variance[0])) return false;
  let before = 0;
  let after = 0;
  let noise = 0;
  for (let c = 0; c < shift.length; c++) {
    const reach = REACH * Math.sqrt(variance[c] + norm.number('epsilon', 1e-5));
    const shifted = reach + Math.abs(mean[c] + shift[c]);
    before = Math.max(before, reach + Math.abs(mean[c]));
    after = Math.max(after, shifted);
    noise += (shifted / reach) ** 2 / shift.length;
  }
  return after <= MOST_WIDENING * before && noise <= MOST_NOISE;
}

function onlyLayersRead(x: Value): boolean {
  return !x.pinned && [...x.consumers].every(asLayer);
}

/** Where a scale on the Relu's result costs nothing: before layers, which absorb it, or after a global pool. */
function placeForScale({ output }: Node): Value | undefined {
  if (output.soleConsumer?.op !== 'GlobalAveragePool') return onlyLayersRead(output) ? output : undefined;
  const pooled = output.soleConsumer.output;
  const flat = VALUE_PRESERVING_OPS.has(pooled.soleConsumer?.op ?? '') ? pooled.soleConsumer?.output : undefined;
  const isRows = flat?.dims?.length === 2 && staticChannelCount(flat) === staticChannelCount(pooled);
  return isRows && onlyLayersRead(flat) ? flat : pooled;
}

function applyScale(graph: Graph, x: Value, scale: Float64Array): void {
  const before = { ...uniformAffine(scale.length), scale };
  if (!onlyLayersRead(x)) graph.insertAfterProducer(x, (raw) => addAffine(graph, raw, before, 1), `${x.name}_unscaled`);
  else
    for (const layer of [...x.consumers].flatMap((node) => asLayer(node) ?? []))
      absorbAffines(graph, layer, { before });
}

/**
 * In a pre-activation network, a BatchNormalization and a Relu read each residual sum. For a > 0, Relu(a·x + b) is
 * a·Relu(x + b/a). The branch into the sum adds b/a, the next branch takes it out, and only the Relu is left.
 */
export const foldResidualNorms: Rewrite = {
  name: 'fold-residual-norms',
  isEnabled: usesLoweringsWithUint8,
  apply(graph) {
    for (const norm of liveInt8Nodes(graph, 'BatchNormalization')) {
      const sum = norm.input;
      const relu = norm.output.soleConsumer;
      const affine = asAffine(norm, 1);
      if (!affine?.scale.every((scale) => scale > 0) || relu?.op !== 'Relu' || sum.pinned) continue;
      const branch = branchOf(sum.producer);
      const scaled = placeForScale(relu);
      const nextBranches = [...sum.consumers].filter((node) => node !== norm).map((add) => branchOf(add, sum));
      const shift = affine.shift.map((offset, c) => offset / affine.scale[c]);
      if (!branch || !scaled || !nextBranches.every((conv) => conv !== undefined) || !fitsOneGrid(norm, shift))
        continue;

      shiftBias(graph, branch, shift, 1);
      for (const conv of nextBranches) shiftBias(graph, conv, shift, -1);
      relu.setInput(0, sum);
      graph.remove(norm);
      applyScale(graph, scaled, affine.scale);
    }
  },
};
