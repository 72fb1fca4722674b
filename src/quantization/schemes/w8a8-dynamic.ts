/**
 * Dynamic int8 quantization (W8A8): per-channel int8 weights, rounded with GPTQ, and activations that are quantized at
 * run time. Where outliers would make that inaccurate, a layer's input first gets activation transforms: mean
 * centering, SmoothQuant scaling, outlier decomposition, a Hadamard rotation or per-token scaling.
 */

import { isLookup, readActivationQuantization } from '../plan/weighted-nodes.js';
import { ROTATION_SIZES } from '../transforms/dynamic/hadamard-rotation.js';
import { estimateDynamicLayers } from './matmul/estimate-layers.js';
import { MATRIX_SCHEME, quantizeMatrixLayers } from './matmul/matrix-scheme.js';
import type { Scheme } from './scheme.js';
import { hasPerChannelInt8Weights } from './w8.js';

const SWITCHED_TRANSFORMS = ['centering', 'smoothing', 'outliers', 'perToken'];

function isTransformConfig(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false;
  return Object.entries(value).every(([name, setting]) =>
    name === 'rotation'
      ? ROTATION_SIZES.includes(setting)
      : SWITCHED_TRANSFORMS.includes(name) && typeof setting === 'boolean',
  );
}

export const W8A8_DYNAMIC: Scheme = {
  ...MATRIX_SCHEME,
  name: 'w8a8-dynamic',
  description: 'dynamic quantization',
  bytesPerWeight: 1,
  quantizesActivations: true,
  options: {
    transforms: [
      isTransformConfig,
      `an object with true or false for any of ${SWITCHED_TRANSFORMS.join(', ')}, and a rotation of ${ROTATION_SIZES.join(' or ')}`,
    ],
  },
  runsOn: ({ hasDynamicQuantization }) => hasDynamicQuantization,
  listObservers: ({ effort }) => (effort === 'default' ? ['input-rows', 'hessians'] : ['input-rows']),
  async estimate(layers, context) {
    const estimates = await estimateDynamicLayers(layers, context);
    return estimates.map(({ transforms, ...costs }) => ({ config: { scheme: this.name, transforms }, ...costs }));
  },
  quantize: (layers, context) => quantizeMatrixLayers(layers, () => ({ bits: 8 }), context),
  recognizes: (layer) =>
    hasPerChannelInt8Weights(layer) && (isLookup(layer.node) || readActivationQuantization(layer) === 'dynamic'),
};
