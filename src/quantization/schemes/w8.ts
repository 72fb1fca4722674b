/**
 * Weight-only int8 quantization (W8). Weights are stored as int8 with per-channel scales, and the runtime dequantizes
 * them when it loads the model. The layer takes a quarter of the space, and runs at the speed of FP32.
 */

import { asLayer } from '../../ir/graph/layer.js';
import { findMatrixUse } from '../../passes/patterns/weight-matrices.js';
import type { WeightedNode } from '../plan/weighted-nodes.js';
import { isLookup, readActivationQuantization } from '../plan/weighted-nodes.js';
import { WEIGHT_ONLY_STORAGE } from '../qdq/defaults.js';
import { isStorableAsInt8 } from '../qdq/emit/store-weights.js';
import type { LayerNode, Scheme } from './scheme.js';
import { STATIC_QDQ_FLAGS } from './scheme.js';

/** Whether a node is a Conv or a Gemm, or is a MatMul that becomes a Gemm if it is calibrated. */
export function isCalibratable({ node, isNested }: LayerNode): boolean {
  return !isNested && (asLayer(node) !== undefined || (!isLookup(node) && findMatrixUse(node, 1) !== undefined));
}

/** Whether a layer of a written model has 8-bit weights that are not group-wise. */
export function hasPerChannelInt8Weights({ weight: { bits, isGroupWise } }: WeightedNode): boolean {
  return bits === 8 && !isGroupWise;
}

export const W8: Scheme = {
  name: 'w8',
  description: 'weight-only int8',
  weightStorage: 'int8',
  bytesPerWeight: 1,
  listIgnoredFlags: () => [...STATIC_QDQ_FLAGS],
  runsOn: ({ qdqCoverage }) => qdqCoverage !== 'all',
  supports: (layer) =>
    isCalibratable(layer) || (layer.storedValue !== undefined && isStorableAsInt8(layer.graph, layer.storedValue)),
  getMinWeights: () => WEIGHT_ONLY_STORAGE.minWeights,
  listObservers: () => ['hessians'],
  recognizes: (layer) => hasPerChannelInt8Weights(layer) && readActivationQuantization(layer) === undefined,
};
