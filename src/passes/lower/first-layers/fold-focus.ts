import { usesLowerings } from '../../../backends/targets/settings.js';
import { normalizeAxis, staticAxisSize, staticChannelCount, staticSpatialDims } from '../../../ir/graph/dims.js';
import { asConv, computeConvGeometry, setWeights } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { SLICE_TO_END } from '../../../ir/shapes/layout.js';
import { liveNodes, type Rewrite } from '../../rewrite.js';

/** Which pixel of each square a chain of strided Slices keeps, and of which tensor. */
function phaseOf(part: Value): { x: Value; offsets: number[]; steps: number[] } {
  const phase = { x: part, offsets: [0, 0], steps: [1, 1] };
  for (let slice = part.producer; slice?.op === 'Slice'; slice = slice.input.producer) {
    const [starts, ends, axes, steps] = [1, 2, 3, 4].map((index) => slice.inputs[index]?.constant?.numbers());
    const fresh = (axis: number, i: number): boolean =>
      phase.steps[axis - 2] === 1 &&
      Number(ends?.[i]) >= (staticAxisSize(slice.input, axis) ?? SLICE_TO_END) &&
      Number(starts?.[i]) >= 0;
    if (!starts || !steps || !axes?.every(fresh)) break;
    for (const [i, axis] of axes.entries()) {
      phase.offsets[axis - 2] = starts[i];
      phase.steps[axis - 2] = steps[i];
    }
    phase.x = slice.input;
  }
  return phase;
}

/** A Conv on the Concat of a picture's four phases, as YOLO's Focus layer has it, is one Conv of twice the size and stride. */
export const foldFocus: Rewrite = {
  name: 'fold-focus',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const concat of liveNodes(graph, 'Concat')) {
      const conv = asConv(concat.output.soleConsumer);
      const phases = concat.operands.map(phaseOf);
      const { x } = phases[0];
      const channels = staticChannelCount(x);
      const map = staticSpatialDims(x);
      const isPhase = ({ x: own, offsets, steps }: (typeof phases)[number]): boolean =>
        own === x && String(steps) === '2,2' && offsets.every((offset) => offset < 2);
      if (conv?.groups !== 1 || !channels || map?.length !== 2 || map.some((size) => size % 2)) continue;
      if (normalizeAxis(concat.number('axis', 0), 4) !== 1 || !phases.every(isPhase)) continue;
      const { kernel, strides, dilations, padsBefore, padsAfter } = computeConvGeometry(
        conv,
        map.map((size) => size / 2),
      );
      if (dilations.some((step) => step > 1)) continue;

      const [rows, columns] = kernel.map((taps) => 2 * taps);
      const weights = new Float32Array(conv.outputs * channels * rows * columns);
      conv.weight.floats().forEach((weight, at) => {
        const input = Math.floor(at / conv.taps) % conv.groupInputs;
        const [top, left] = phases[Math.floor(input / channels)].offsets;
        const plane = Math.floor(at / conv.taps / conv.groupInputs) * channels + (input % channels);
        weights[
          (plane * rows + 2 * (Math.floor(at / kernel[1]) % kernel[0]) + top) * columns + 2 * (at % kernel[1]) + left
        ] += weight;
      });
      const { node } = conv;
      node.unsetAll();
      node.set({
        kernel_shape: [rows, columns],
        strides: strides.map((step) => 2 * step),
        pads: [...padsBefore, ...padsAfter].map((pad) => 2 * pad),
      });
      node.setInput(0, x);
      setWeights(graph, node, Tensor.from('float32', weights, [conv.outputs, channels, rows, columns]));
    }
  },
};
