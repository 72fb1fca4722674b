/**
 * The order of the lowerings: the rewrites that replace nodes with equivalents that suit ONNX Runtime's fastest
 * kernels. They run in two batches, before and after mixed-precision selection assigns each node to int8 or to float.
 */

import type { Rewrite } from '../rewrite.js';
import { detachOutputs } from '../simplify/detach-outputs.js';
import { foldAffinesBack, foldAffinesForward } from '../simplify/fold-affines.js';
import { hoistRelus } from '../simplify/hoist-relus.js';
import { decomposeMish } from './activations/decompose-mish.js';
import { decomposePrelu } from './activations/decompose-prelu.js';
import { decomposeSoftmax } from './activations/decompose-softmax.js';
import { foldResidualNorms } from './activations/fold-residual-norms.js';
import { fuseGelu } from './activations/fuse-gelu.js';
import { fuseHardSwish } from './activations/fuse-hard-swish.js';
import { fuseRescalings } from './activations/fuse-rescalings.js';
import { lowerAffines } from './activations/lower-affines.js';
import { lowerGateActivations } from './activations/lower-gate-activations.js';
import { lowerSiluGates } from './activations/lower-silu-gates.js';
import { dropDeadChannels } from './channels/drop-dead-channels.js';
import { foldShuffles } from './channels/fold-shuffles.js';
import { fuseChannelShuffles } from './channels/fuse-channel-shuffles.js';
import { mergeGroups } from './channels/merge-groups.js';
import { mergeProjections } from './channels/merge-projections.js';
import { mergeSiblingConvs } from './channels/merge-sibling-convs.js';
import { padChannels } from './channels/pad-channels.js';
import { winogradConv } from './channels/winograd-conv.js';
import { foldFocus } from './first-layers/fold-focus.js';
import { interleaveInputChannels } from './first-layers/interleave-input-channels.js';
import { padFirstLayer } from './first-layers/pad-first-layer.js';
import { spaceToDepth } from './first-layers/space-to-depth.js';
import { unrollFirstLayer } from './first-layers/unroll-first-layer.js';
import { decomposeBatchNorm } from './npu/decompose-batch-norm.js';
import { decomposeCeilModePool } from './npu/decompose-ceil-mode-pool.js';
import { decomposeClip } from './npu/decompose-clip.js';
import { decomposeGroupNorm } from './npu/decompose-group-norm.js';
import { decomposeMathOperators } from './npu/decompose-math-operators.js';
import { decomposePadFill } from './npu/decompose-pad-fill.js';
import { flattenLayerNorm } from './npu/flatten-layer-norm.js';
import { unrollLstm } from './npu/unroll-lstm.js';
import { convolveBeforeResize } from './resampling/convolve-before-resize.js';
import { lowerAveragePools } from './resampling/lower-average-pools.js';
import { lowerConvTransposes } from './resampling/lower-conv-transposes.js';
import { pointwiseBeforeResize } from './resampling/pointwise-before-resize.js';
import { sinkDepthToSpace } from './resampling/sink-depth-to-space.js';
import { flattenTokens } from './transformers/flatten-tokens.js';
import { scalePerToken } from './transformers/scale-per-token.js';
import { shareReshapeShapes } from './transformers/share-reshape-shapes.js';

/**
 * The lowerings that help in float as well as in int8, in order. They run before mixed-precision selection, so that the
 * selection estimates the run times of the rewritten nodes.
 */
export const EARLY_LOWERINGS: readonly Rewrite[] = [
  fuseGelu, // A decomposed GELU → the form that the runtime fuses
  fuseHardSwish, // A decomposed HardSwish → x · HardSigmoid(x)
  foldFocus, // YOLO's Focus slices and their Conv → one strided Conv
  decomposePrelu,
  decomposeMish,
  decomposeSoftmax,
  fuseChannelShuffles,
  foldShuffles, // A channel shuffle → a reordering of the next Conv's weights
  pointwiseBeforeResize, // Linear Resize, then 1×1 Conv → the Conv first, on fewer pixels
  fuseRescalings, // A constant Mul and Add after an activation → part of the next Conv's weights
  mergeSiblingConvs, // Narrow Convs that read one tensor → one Conv and a Split
  shareReshapeShapes,
  flattenTokens, // Removes the Reshapes between a transformer's Gemms
];

/**
 * The lowerings that depend on each node's assigned precision, in order. The list also has a few general
 * simplifications, such as `foldAffinesBack`, which fold the nodes that earlier entries add.
 */
export const LATE_LOWERINGS: readonly Rewrite[] = [
  scalePerToken, // Divides each token by its largest magnitude before a Gemm, and multiplies it back after
  decomposeMathOperators, // For an NPU. The scales that it adds can fold into the layers.
  lowerConvTransposes,
  lowerGateActivations, // HardSwish and HardSigmoid → operators that have int8 kernels
  lowerAveragePools, // AveragePool → depthwise Conv
  foldAffinesBack, // A per-channel scale and shift → part of the preceding layer
  foldResidualNorms, // BatchNormalization after a residual Add → part of the surrounding Convs
  foldAffinesForward, // A per-channel scale and shift → part of the following Conv
  lowerAffines, // Any remaining per-channel scale and shift → depthwise 1×1 Conv
  // These replace the operators that an NPU lacks or gets wrong. Its shapes have been fixed by now.
  decomposeBatchNorm,
  decomposeGroupNorm,
  flattenLayerNorm,
  decomposeClip,
  decomposePadFill,
  decomposeCeilModePool,
  unrollLstm,
  mergeGroups, // Grouped Conv → a few ungrouped Convs
  lowerSiluGates, // Inserts a depthwise 1×1 Conv before a SiLU's Sigmoid, to undo equalization there
  convolveBeforeResize, // Nearest Resize, then 3×3 Conv → 2×2 Conv, then DepthToSpace
  dropDeadChannels,
  padChannels,
  unrollFirstLayer, // The first Conv → im2col and a 1×1 Conv
  spaceToDepth,
  padFirstLayer,
  interleaveInputChannels, // A float first Conv → a Conv on one plane of interleaved colours
  hoistRelus,
  winogradConv,
  mergeProjections, // The sum of two 1×1 Convs → one Conv on a Concat
  sinkDepthToSpace,
  detachOutputs, // Puts an Identity before each graph output, so that equalization may rescale the tensor behind it
];
