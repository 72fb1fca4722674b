/**
 * The order of the simplifications: the rewrites that bring an exported graph into a canonical form before
 * quantization.
 */

import { hoistLayerScales } from '../lower/channels/hoist-layer-scales.js';
import type { Rewrite } from '../rewrite.js';
import { expandResizeAxes } from './expand-resize-axes.js';
import { foldAffinesBack } from './fold-affines.js';
import { foldConstants } from './fold-constants.js';
import { foldPads } from './fold-pads.js';
import { fuseLayerNorm } from './fuse-layer-norm.js';
import { globalizePools } from './globalize-pools.js';
import { normalizeGemms } from './normalize-gemms.js';
import { removeIdentities } from './remove-identities.js';
import { simplifySoftmax } from './simplify-softmax.js';
import { splitSums } from './split-sums.js';
import { unfuseLayers } from './unfuse-layers.js';
import { upcastFp16 } from './upcast-fp16.js';
import { weightsToTheRight } from './weights-to-the-right.js';

/** The simplifications that run first, in order. They leave MatMuls as MatMuls. */
export const SIMPLIFICATIONS: readonly Rewrite[] = [
  upcastFp16,
  unfuseLayers, // Splits ONNX Runtime's FusedConv and FusedGemm into standard operators.
  foldConstants,
  weightsToTheRight, // Makes a constant weight the right operand of a plain MatMul.
  removeIdentities,
  simplifySoftmax,
  splitSums, // Turns a Sum into Adds.
  expandResizeAxes, // Removes a Resize's `axes` attribute, by listing every axis in its inputs.
  foldPads,
  fuseLayerNorm,
];

/**
 * The simplifications that turn MatMuls into Gemms or must follow that step, in order. They run after every rewrite
 * that matches a MatMul.
 */
export const GEMM_SIMPLIFICATIONS: readonly Rewrite[] = [
  normalizeGemms,
  hoistLayerScales,
  globalizePools, // Turns an average over all spatial axes into a GlobalAveragePool.
  foldAffinesBack, // Folds per-channel scales and shifts, such as BatchNorm, into the layer before them.
];
