/**
 * Group-wise int8 weights. Each group of consecutive input channels has its own weight scale. The runtime's kernel
 * quantizes the activations at run time in the same groups, so no activation range is calibrated. A target without that
 * kernel dequantizes the weights when it loads the model.
 */

import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import { INT8_GROUP_WISE_DEFAULTS } from './defaults.js';
import { estimateGroupWiseLayers } from './matmul/estimate-layers.js';
import { GROUP_SIZE_RULE, MATRIX_SCHEME, quantizeMatrixLayers } from './matmul/matrix-scheme.js';
import type { Scheme } from './scheme.js';

export const W8_GROUP: Scheme = {
  ...MATRIX_SCHEME,
  name: 'w8-group',
  description: 'group-wise 8-bit weights',
  bytesPerWeight: 1,
  options: { groupSize: GROUP_SIZE_RULE },
  minorityOptions: { groupSize: INT8_GROUP_WISE_DEFAULTS.minorityGroupSize },
  runsOn: ({ qdqCoverage, groupWiseSupport }) => qdqCoverage !== 'all' && groupWiseSupport !== 'none',
  // A lookup is dequantized with a Cast and a Mul, which every runtime has.
  getRuntimeFeature(isLookup, { groupWiseSupport }) {
    if (isLookup) return undefined;
    if (groupWiseSupport === 'operator') return 'MatMulNBits with 8 bits';
    return groupWiseSupport === 'dequantized' ? 'opset 21' : 'group-wise 8-bit weights';
  },
  getOpset: (isLookup) => (isLookup ? undefined : GROUP_WISE_OPSET),
  // These weights are rounded to nearest, so GPTQ's Hessians are not needed.
  listObservers: () => ['input-rows'],
  estimate: async (layers, context) => estimateGroupWiseLayers(layers, 8, context),
  quantize(layers, context) {
    const { groupSize: sizes } = INT8_GROUP_WISE_DEFAULTS;
    const defaultSize = context.target.groupWiseSupport === 'dequantized' ? sizes.dequantized : sizes.kernel;
    return quantizeMatrixLayers(layers, ({ groupSize = defaultSize }) => ({ bits: 8, groupSize }), context);
  },
  recognizes: ({ weight }) => weight.isGroupWise && weight.bits === 8,
};
