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
import { convolveBeforeResize } from './resampling/convolve-before-resize.js';
import { lowerAveragePools } from './resampling/lower-average-pools.js';
import { lowerConvTransposes } from './resampling/lower-conv-transposes.js';
import { pointwiseBeforeResize } from './resampling/pointwise-before-resize.js';
import { sinkDepthToSpace } from './resampling/sink-depth-to-space.js';
import { flattenTokens } from './transformers/flatten-tokens.js';
import { scalePerToken } from './transformers/scale-per-token.js';

/**
 * The lowerings that help in float as well as in int8, in order. They run before mixed-precision selection, so that the
 * selection estimates the run times of the rewritten nodes.
 */
export const EARLY_LOWERINGS: readonly Rewrite[] = [
  fuseGelu,
  fuseHardSwish,
  foldFocus,
  decomposePrelu,
  decomposeMish,
  decomposeSoftmax,
  fuseChannelShuffles,
  foldShuffles,
  pointwiseBeforeResize,
  fuseRescalings,
  mergeSiblingConvs,
  flattenTokens,
];

/**
 * The lowerings that depend on each node's assigned precision, in order. The list also has a few general
 * simplifications, such as `foldAffinesBack`, which fold the nodes that earlier entries add.
 */
export const LATE_LOWERINGS: readonly Rewrite[] = [
  scalePerToken,
  lowerConvTransposes,
  lowerGateActivations,
  lowerAveragePools,
  foldAffinesBack,
  foldResidualNorms,
  foldAffinesForward,
  lowerAffines,
  mergeGroups,
  lowerSiluGates,
  convolveBeforeResize,
  dropDeadChannels,
  padChannels,
  unrollFirstLayer,
  spaceToDepth,
  padFirstLayer,
  interleaveInputChannels,
  hoistRelus,
  winogradConv,
  mergeProjections,
  sinkDepthToSpace,
  detachOutputs,
];
