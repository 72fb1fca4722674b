/** No quantization: FP32 weights and FP32 arithmetic. Unlike an excluded node, the layer may still be rewritten. */

import type { Scheme } from './scheme.js';
import { STATIC_QDQ_FLAGS } from './scheme.js';

export const FP32: Scheme = {
  name: 'fp32',
  description: 'FP32 weights and arithmetic',
  weightStorage: 'fp32',
  bytesPerWeight: 4,
  listIgnoredFlags: () => [...STATIC_QDQ_FLAGS, 'perTensor'],
  runsOn: () => true,
  supports: () => true,
  listObservers: () => [],
  recognizes: ({ weight }) => weight.stored.type === 'float32' && !weight.isFloat16 && !weight.isDequantized,
};
