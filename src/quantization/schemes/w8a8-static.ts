/**
 * Static int8 quantization (W8A8) in QDQ format, placed as in "Fusion-Aware QDQ Placement: Achieving Native Kernel
 * Fusion in ONNX via Graph Reordering" (Coomler, DOI 10.5281/zenodo.20657989).
 *
 * Activation ranges are calibrated once, and Q/DQ pairs are placed so that the runtime fuses each layer into an int8
 * kernel. The placement is in `../qdq/`, and the steps that use it are in `static/`, or in `npu/` for an NPU.
 */

import type { Settings } from '../../backends/targets/settings.js';
import { allowsInt8KernelRewrites } from '../../backends/targets/settings.js';
import { getFloatReason } from '../../ir/graph/precision.js';
import { RECURRENT_OPS } from '../../ir/operators.js';
import { canUnrollLstm } from '../../passes/lower/npu/unroll-lstm.js';
import { computeSubpixelConvSizes } from '../../passes/lower/resampling/lower-conv-transposes.js';
import { isLookup, readActivationQuantization } from '../plan/weighted-nodes.js';
import { isQuantizableLayer } from '../qdq/integer-region.js';
import type { LayerNode, Scheme } from './scheme.js';
import { hasPerChannelInt8Weights, isCalibratable, W8 } from './w8.js';

/** Whether an NPU, which quantizes every tensor of every node that it runs, can run a layer. */
export function runsOnNpu({ node, isNested }: LayerNode): boolean {
  return !isNested && node.isStandardDomain && (!RECURRENT_OPS.has(node.type) || canUnrollLstm(node));
}

function supports(layer: LayerNode, settings: Settings): boolean {
  const { node, isNested } = layer;
  const { target } = settings;
  if (target.qdqCoverage === 'all') return runsOnNpu(layer);
  // A lookup has no activation to quantize, so only its table gets 8 bits.
  if (isLookup(node)) return W8.supports(layer, settings);
  const hasNoSafeRange = getFloatReason(node) === 'emptyInput' || getFloatReason(node) === 'masked';
  if (isNested || hasNoSafeRange) return false;
  // A ConvTranspose counts if it can be lowered to a Conv and a DepthToSpace.
  const isLowerable = allowsInt8KernelRewrites(settings) && computeSubpixelConvSizes(node) !== undefined;
  return isCalibratable(layer) || isQuantizableLayer(node, target) || isLowerable;
}

export const W8A8_STATIC: Scheme = {
  name: 'w8a8-static',
  description: 'static quantization',
  weightStorage: 'int8',
  bytesPerWeight: 1,
  quantizesActivations: true,
  listIgnoredFlags: ({ qdqCoverage }) => (qdqCoverage === 'all' ? ['placement', 'activationType', 'activations'] : []),
  runsOn: ({ qdqCoverage }) => qdqCoverage !== 'none',
  supports,
  listObservers: () => ['ranges', 'hessians'],
  recognizes: (layer) =>
    hasPerChannelInt8Weights(layer) && (isLookup(layer.node) || readActivationQuantization(layer) === 'static-8'),
};
