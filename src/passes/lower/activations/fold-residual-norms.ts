/**
 * Removes the BatchNormalization between a residual sum and its Relu in a pre-activation network, such as ResNet v2.
 *
 * No Conv precedes such a norm, so ordinary BatchNorm folding does not apply. But for a > 0,
 * Relu(a·x + b) = a·Relu(x + b/a). So the Conv that feeds the sum adds b/a through its bias, the Conv that feeds the
 * next sum subtracts it again, and the scale a folds into the weights after the Relu. Of the norm and the Relu, only
 * the Relu is left, and it runs directly on the sum's quantized values.
 */

import { allowsQuantizedValueRewrites } from '../../../backends/targets/settings.js';
import { addAffine, asAffine, constantChannelAffine } from '../../../ir/graph/affine.js';
import { sameChannels, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { absorbAffines, asConv, asLayer, biasOrZeros, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { REARRANGING_OPS } from '../../../ir/operators.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { iterateInt8Nodes, type Rewrite } from '../../rewrite.js';
import { FOLD_RESIDUAL_NORMS_DEFAULTS } from '../defaults.js';

/**
 * Returns a Conv whose output goes only into this Add, so that changing its bias shifts the sum. `ignoredOperand`
 * is not considered.
 */
function findBranchConv(add: Node | undefined, ignoredOperand?: Value): Layer | undefined {
  if (add?.typeUnlessExcluded !== 'Add' || add.inputs[0] === add.inputs[1]) return undefined;
  if (!add.operands.every((operand) => sameChannels(operand, add.output))) return undefined;
  return add.operands
    .filter((operand) => operand !== ignoredOperand && operand.soleConsumer === add)
    .map(({ producer }) => asConv(producer))
    .find((conv) => conv !== undefined);
}

/** Adds `sign` times a per-channel shift to a Conv's bias. */
function shiftBias(graph: Graph, conv: Layer, shift: Float64Array, sign: 1 | -1): void {
  const bias = biasOrZeros(conv).map((value, channel) => value + sign * shift[channel]);
  setWeights(graph, conv.node, conv.weight, bias);
}

/**
 * Returns whether the sum still quantizes well after the shift, as estimated from the norm's running mean and variance.
 * A channel with a tiny scale a has a huge shift b/a, which would stretch the quantization range.
 */
function isShiftQuantizable(norm: Node, shift: Float64Array): boolean {
  const { rangeStdDevs, maxRangeGrowth, maxNoiseGrowth } = FOLD_RESIDUAL_NORMS_DEFAULTS;
  // A BatchNormalization's inputs 3 and 4 are its running mean and variance.
  const mean = norm.inputs[3]?.constant?.floats() ?? new Float32Array();
  const variance = norm.inputs[4]?.constant?.floats() ?? new Float32Array();
  // An exporter that folds the statistics into the scale leaves a variance of 1 everywhere, which carries no
  // information.
  if (variance.every((value) => value === variance[0])) return false;
  let absMaxBefore = 0;
  let absMaxAfter = 0;
  let meanNoiseGrowth = 0;
  for (let channel = 0; channel < shift.length; channel++) {
    const spread = rangeStdDevs * Math.sqrt(variance[channel] + norm.number('epsilon', 1e-5));
    const shiftedAbsMax = spread + Math.abs(mean[channel] + shift[channel]);
    absMaxBefore = Math.max(absMaxBefore, spread + Math.abs(mean[channel]));
    absMaxAfter = Math.max(absMaxAfter, shiftedAbsMax);
    // Rounding-noise power grows with the square of a channel's range.
    meanNoiseGrowth += (shiftedAbsMax / spread) ** 2 / shift.length;
  }
  return absMaxAfter <= maxRangeGrowth * absMaxBefore && meanNoiseGrowth <= maxNoiseGrowth;
}

/** Returns whether a tensor is read only by weighted layers (Convs and Gemms), and is not a graph output. */
function feedsOnlyLayers(tensor: Value): boolean {
  return !tensor.isVisibleOutsideGraph && [...tensor.consumers].every(asLayer);
}

/**
 * Returns the tensor, at or after the Relu's output, that can take the scale a at almost no cost: a tensor that only
 * weighted layers read, or the small tensor after a global average pool.
 */
function findTensorToScale({ output }: Node): Value | undefined {
  if (output.soleConsumer?.typeUnlessExcluded !== 'GlobalAveragePool')
    return feedsOnlyLayers(output) ? output : undefined;
  const pooled = output.soleConsumer.output;
  const flattened = REARRANGING_OPS.has(pooled.soleConsumer?.typeUnlessExcluded ?? '')
    ? pooled.soleConsumer?.output
    : undefined;
  const isBatchByChannels =
    flattened?.dims?.length === 2 && staticChannelCount(flattened) === staticChannelCount(pooled);
  return isBatchByChannels && feedsOnlyLayers(flattened) ? flattened : pooled;
}

/** Scales a tensor per channel: through its consumers' weights if all are layers, and otherwise with a Mul. */
function applyScale(graph: Graph, tensor: Value, scale: Float64Array): void {
  const affine = { ...constantChannelAffine(scale.length), scale };
  if (feedsOnlyLayers(tensor)) {
    const layers = [...tensor.consumers].flatMap((node) => asLayer(node) ?? []);
    for (const layer of layers) absorbAffines(graph, layer, { before: affine });
  } else {
    graph.insertAfterProducer(
      tensor,
      (unscaled) => addAffine(graph, unscaled, affine, CHANNEL_AXIS),
      `${tensor.name}_unscaled`,
    );
  }
}

/**
 * Folds each BatchNormalization that is assigned to int8, has positive scales, and sits between a residual sum and a
 * Relu, provided that the neighbouring layers can absorb its shift and scale, and that the shifted sum still quantizes
 * well.
 */
export const foldResidualNorms: Rewrite = {
  name: 'fold-residual-norms',
  isEnabled: allowsQuantizedValueRewrites,
  apply(graph) {
    for (const norm of iterateInt8Nodes(graph, 'BatchNormalization')) {
      const residualSum = norm.input;
      const relu = norm.output.soleConsumer;
      const affine = asAffine(norm, CHANNEL_AXIS);
      if (
        !affine?.scale.every((scale) => scale > 0) ||
        relu?.typeUnlessExcluded !== 'Relu' ||
        residualSum.isVisibleOutsideGraph
      )
        continue;
      const branchConv = findBranchConv(residualSum.producer);
      const tensorToScale = findTensorToScale(relu);
      // Every other consumer of the sum must be a residual Add with a Conv that can undo the shift.
      const nextBranchConvs = [...residualSum.consumers]
        .filter((consumer) => consumer !== norm)
        .map((add) => findBranchConv(add, residualSum));
      if (!branchConv || !tensorToScale || !nextBranchConvs.every((conv) => conv !== undefined)) continue;
      const shift = affine.shift.map((offset, channel) => offset / affine.scale[channel]);
      if (!isShiftQuantizable(norm, shift)) continue;

      shiftBias(graph, branchConv, shift, 1);
      for (const conv of nextBranchConvs) shiftBias(graph, conv, shift, -1);
      relu.setInput(0, residualSum);
      graph.remove(norm);
      applyScale(graph, tensorToScale, affine.scale);
    }
  },
};
