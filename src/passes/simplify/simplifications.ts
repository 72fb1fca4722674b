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

/** In order. */
export const SIMPLIFICATIONS: readonly Rewrite[] = [
  upcastFp16,
  unfuseLayers,
  foldConstants,
  weightsToTheRight,
  removeIdentities,
  simplifySoftmax,
  splitSums,
  expandResizeAxes,
  foldPads,
  fuseLayerNorm,
];

/** In order, after all that looks for MatMuls. */
export const GEMM_SIMPLIFICATIONS: readonly Rewrite[] = [normalizeGemms, globalizePools, foldAffinesBack];
