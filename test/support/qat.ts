/** Builds models as the exporters of quantization-aware training write them. */

import { Tensor } from '../../src/ir/graph/tensor.js';
import type { Net } from './build.js';

/** Adds Q → DQ, or Q → Clip → DQ if `clip` gives the lowest and highest quantized value. A list of scales is per channel. */
export function fakeQuantize(
  net: Net,
  x,
  scale,
  { type = 'uint8', zeroPoint = 0, clip = undefined, axis = 0 }: Options = {},
) {
  const isPerChannel = typeof scale !== 'number';
  const zero = Tensor.from(type, Array(isPerChannel ? scale.length : 1).fill(zeroPoint), isPerChannel ? undefined : []);
  const parameters = [net.floats(scale), net.graph.constant(zero)];
  const attributes = isPerChannel ? { axis } : {};
  const quantized = net.op('QuantizeLinear', [x, ...parameters], attributes);
  const clipped = clip ? net.op('Clip', [quantized, ...clip.map((bound) => net.graph.scalar(bound, type))]) : quantized;
  return net.op('DequantizeLinear', [clipped, ...parameters], attributes);
}

interface Options {
  type?: 'uint8' | 'int8' | 'uint16';
  zeroPoint?: number;
  clip?: readonly number[];
  axis?: number;
}

/** Adds a float weight behind a pair. Its largest magnitude, or that of each output channel, becomes `maxLevel`. */
export function trainedWeight(net: Net, dims: number[], { maxLevel = 127, perChannel = true } = {}) {
  const weight = net.noise(dims);
  const magnitudes = weight.constant.floats().map(Math.abs);
  const length = perChannel ? magnitudes.length / dims[0] : magnitudes.length;
  const scales = Array.from(
    { length: magnitudes.length / length },
    (_, row) => Math.max(...magnitudes.subarray(row * length, (row + 1) * length)) / maxLevel,
  );
  const clip = maxLevel < 127 ? [-maxLevel, maxLevel] : undefined;
  return fakeQuantize(net, weight, perChannel ? scales : scales[0], { type: 'int8', clip });
}

/** Adds a padded Conv with trained weights, and with no bias, whose rounding to int32 would hide other differences. */
export function trainedConv(net: Net, x, { from = 16, to = 16, k = 3, group = 1, ...weightOptions } = {}) {
  const weight = trainedWeight(net, [to, from / group, k, k], weightOptions);
  return net.op('Conv', [x, weight], { group, pads: Array(4).fill(k >> 1) });
}

/** PyTorch's reduced range, 0 to 127, for a tensor that may be negative. */
export const signed7Bit = (net: Net, x, scale = 0.0613) =>
  fakeQuantize(net, x, scale, { zeroPoint: 61, clip: [0, 127] });

/** PyTorch's reduced range after a Relu. */
export const relu7Bit = (net: Net, x, scale = 0.0317) =>
  fakeQuantize(net, net.op('Relu', x), scale, { clip: [0, 127] });

/** ModelOpt's symmetric int8. */
export const symmetric = (net: Net, x, scale = 0.0413) => fakeQuantize(net, x, scale, { type: 'int8' });
