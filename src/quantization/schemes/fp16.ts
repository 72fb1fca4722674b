/**
 * FP16 weights. Where the target computes in FP16, so does the layer, if that is safe (see `fp16/`). Elsewhere the runtime
 * converts the weights to FP32 when it loads the model, so only the file is smaller.
 */

import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import { fitsFp16Storage } from '../qdq/emit/store-weights.js';
import type { LayerNode, Scheme } from './scheme.js';
import { STATIC_QDQ_FLAGS } from './scheme.js';

/** Whether FP16 holds a tensor's values without overflow or underflow. */
function isStorable({ weight: { stored }, storedValue }: LayerNode): boolean {
  return stored.type === 'float32' && !storedValue?.defaultTensor && fitsFp16Storage(stored);
}

export const FP16: Scheme = {
  name: 'fp16',
  description: 'FP16 weights',
  weightStorage: 'fp16',
  bytesPerWeight: 2,
  listIgnoredFlags: () => [...STATIC_QDQ_FLAGS, 'perTensor'],
  runsOn: ({ qdqCoverage }) => qdqCoverage !== 'all',
  supports: (layer) => layer.weight.stored.type === 'float16' || isStorable(layer),
  // With FP16 arithmetic, even a small FP32 layer would need Casts around it.
  getMinWeights: ({ floatType }) => (floatType === 'float16' ? 0 : LARGE_CONSTANT_ELEMENTS),
  listObservers: () => [],
  recognizes: ({ weight }) => weight.stored.type === 'float16',
};
