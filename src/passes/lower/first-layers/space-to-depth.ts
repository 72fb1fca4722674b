import { usesLowerings } from '../../../backends/targets/settings.js';
import { setWeights } from '../../../ir/graph/layer.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import type { Rewrite } from '../../rewrite.js';
import { findFirstLayers } from './first-layer.js';

/** Below this, padding the channels to four is as fast and needs no fixed size. */
const LEAST_TAPS = 16;

/** One axis of a kernel, once `block` neighbouring pixels are the channels of one. */
interface BlockedAxis {
  taps: number;
  padsBefore: number;
  padsAfter: number;
  /** For an offset from the window's nominal start: the new tap that reads it, and its place within the block. */
  locate(offset: number): [tap: number, phase: number];
}

/** `reach` is how many pixels a window spans. The new Conv has stride 1, and `outputs` results along the axis. */
function blockAxis(size: number, block: number, padding: number, reach: number, outputs: number): BlockedAxis {
  const padsBefore = Math.ceil(padding / block);
  const locate = (offset: number): [number, number] => {
    const at = offset - padding + padsBefore * block;
    return [Math.floor(at / block), at % block];
  };
  const taps = locate(reach - 1)[0] + 1;
  return { taps, padsBefore, padsAfter: outputs + taps - 1 - size / block - padsBefore, locate };
}

/** A strided first layer with a large kernel becomes a SpaceToDepth and a Conv with fewer taps and more channels. */
export const spaceToDepth: Rewrite = {
  name: 'space-to-depth',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const { conv, fixed, channelsLast } of findFirstLayers(graph)) {
      if (!fixed) continue;
      const { map, window } = fixed;
      const { kernel, strides, dilations, padsBefore, output } = window;
      const block = strides[0];
      const channels = conv.groupInputs;
      const even =
        kernel.length === 2 && block % 2 === 0 && strides[1] === block && map.every((size) => size % block === 0);
      if (!even || channelsLast || conv.taps < LEAST_TAPS || dilations.some((step) => step > 1)) continue;
      const [rows, columns] = kernel.map((size, axis) =>
        blockAxis(map[axis], block, padsBefore[axis], size, output[axis]),
      );
      if (rows.padsAfter < 0 || columns.padsAfter < 0) continue;

      const dims = [conv.outputs, channels * block * block, rows.taps, columns.taps];
      const weights = new Float32Array(dims[0] * dims[1] * dims[2] * dims[3]);
      conv.weight.floats().forEach((weight, at) => {
        const [y, phaseY] = rows.locate(Math.floor(at / kernel[1]) % kernel[0]);
        const [x, phaseX] = columns.locate(at % kernel[1]);
        const o = Math.floor(at / conv.taps / channels);
        const c = Math.floor(at / conv.taps) % channels;
        weights[((o * dims[1] + (phaseY * block + phaseX) * channels + c) * rows.taps + y) * columns.taps + x] = weight;
      });
      const { node } = conv;
      node.setInput(0, graph.op('SpaceToDepth', [node.input], { blocksize: block }));
      node.unsetAll();
      node.set({
        kernel_shape: dims.slice(2),
        pads: [rows.padsBefore, columns.padsBefore, rows.padsAfter, columns.padsAfter],
      });
      setWeights(graph, node, Tensor.from('float32', weights, dims));
    }
  },
};
