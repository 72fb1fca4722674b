/**
 * Static quantization with int8 weights and 16-bit activations (W8A16), for an NPU: Qualcomm's HTP, through ONNX Runtime's
 * QNN provider. It takes about twice as long as 8-bit activations, and leaves almost none of their error.
 */

import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import { readActivationQuantization } from '../plan/weighted-nodes.js';
import type { Scheme } from './scheme.js';
import { runsOnNpu, W8A8_STATIC } from './w8a8-static.js';

export const W8A16_STATIC: Scheme = {
  ...W8A8_STATIC,
  name: 'w8a16-static',
  description: 'static quantization with 16-bit activations',
  runsOn: ({ qdqCoverage }) => qdqCoverage === 'all',
  supports: runsOnNpu,
  // QuantizeLinear supports 16-bit types from opset 21, the same opset that added group-wise scales.
  getOpset: () => GROUP_WISE_OPSET,
  recognizes: (layer) => layer.weight.stored.type === 'uint16' || readActivationQuantization(layer) === 'static-16',
};
