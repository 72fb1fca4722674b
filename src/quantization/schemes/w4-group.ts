/**
 * Group-wise int4 weights, rounded with GPTQ ("GPTQ: Accurate Post-Training Quantization for Generative Pre-trained
 * Transformers", Frantar et al., 2022). Ranges of a large matrix's output channels can keep 8 bits, such as the rows of a
 * vocabulary's common tokens.
 */

import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import { INT4_GROUPWISE } from '../../passes/patterns/weight-matrices.js';
import { estimateGroupWiseLayers } from './matmul/estimate-layers.js';
import { GROUP_SIZE_RULE, MATRIX_SCHEME, quantizeMatrixLayers } from './matmul/matrix-scheme.js';
import type { Scheme } from './scheme.js';

function isListOfRanges(value: unknown): boolean {
  const isRange = (range: unknown): boolean =>
    Array.isArray(range) && range.length === 2 && range.every(Number.isInteger) && range[0] >= 0 && range[0] < range[1];
  return Array.isArray(value) && value.every(isRange);
}

export const W4_GROUP: Scheme = {
  ...MATRIX_SCHEME,
  name: 'w4-group',
  description: '4-bit weights',
  // Half a byte, plus the group scales and the constants of the activation transforms.
  bytesPerWeight: 0.55,
  overfits: true,
  options: {
    groupSize: GROUP_SIZE_RULE,
    int8Channels: [isListOfRanges, 'a list of ranges of output channels, as in [[0, 3072]]'],
  },
  runsOn: ({ groupWiseSupport }) => groupWiseSupport !== 'untested' && groupWiseSupport !== 'none',
  // A browser's int4 weights are packed in uint8. Elsewhere they have ONNX's int4 type, which a lookup reads through a Cast.
  getRuntimeFeature: (isLookup, { groupWiseSupport }) =>
    isLookup && groupWiseSupport === 'kernel' ? 'a Cast from 4 bits' : 'group-wise 4-bit weights',
  getOpset: () => GROUP_WISE_OPSET,
  listObservers: () => ['input-rows', 'hessians'],
  estimate: async (layers, context) => estimateGroupWiseLayers(layers, 4, context),
  quantize: (layers, context) =>
    quantizeMatrixLayers(layers, ({ groupSize = INT4_GROUPWISE.groupSize }) => ({ bits: 4, groupSize }), context),
  recognizes: ({ weight }) => weight.bits === 4,
};
