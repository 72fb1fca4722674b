import type { Rewrite } from '../rewrite/rewrite.js';
import { detachOutputs } from '../simplify/detach-outputs.js';
import { foldAffinesBack, foldAffinesForward } from '../simplify/fold-affines.js';
import { hoistRectifiers } from '../simplify/hoist-rectifiers.js';
import { clipRescalings } from './clip-rescalings.js';
import { convolveBeforeResize } from './convolve-before-resize.js';
import { dissolveNorms } from './dissolve-norms.js';
import { dropDeadChannels } from './drop-dead-channels.js';
import { foldFocus } from './fold-focus.js';
import { foldShuffles } from './fold-shuffles.js';
import { gatherGelus } from './gather-gelus.js';
import { gatherHardSwishes } from './gather-hard-swishes.js';
import { gatherRescalings } from './gather-rescalings.js';
import { gatherShuffles } from './gather-shuffles.js';
import { joinPlanes } from './join-planes.js';
import { keepRowsFlat } from './keep-rows-flat.js';
import { lowerAffines } from './lower-affines.js';
import { lowerAveragePools } from './lower-average-pools.js';
import { lowerConvTransposes } from './lower-conv-transposes.js';
import { lowerExciteResiduals } from './lower-excite-residuals.js';
import { lowerGateActivations } from './lower-gate-activations.js';
import { lowerHeadPools } from './lower-head-pools.js';
import { lowerSiluGates } from './lower-silu-gates.js';
import { mergeGroups } from './merge-groups.js';
import { mergeProjections } from './merge-projections.js';
import { mergeSiblings } from './merge-siblings.js';
import { mixBeforeResize } from './mix-before-resize.js';
import { padChannels } from './pad-channels.js';
import { padFirstLayer } from './pad-first-layer.js';
import { scaleRows } from './scale-rows.js';
import { shareRowProducts } from './share-row-products.js';
import { shareShapes } from './share-shapes.js';
import { sinkDepthToSpace } from './sink-depth-to-space.js';
import { spaceToDepth } from './space-to-depth.js';
import { spellOutMishes } from './spell-out-mishes.js';
import { spellOutPrelus } from './spell-out-prelus.js';
import { spellOutSoftmaxes } from './spell-out-softmaxes.js';
import { unrollFirstLayer } from './unroll-first-layer.js';

/** In order. They pay in float as in integers, so they come before the choice of precision, which then sees their costs. */
export const EARLY_LOWERINGS: readonly Rewrite[] = [
  gatherGelus,
  gatherHardSwishes,
  foldFocus,
  spellOutPrelus,
  spellOutMishes,
  spellOutSoftmaxes,
  gatherShuffles,
  foldShuffles,
  mixBeforeResize,
  gatherRescalings,
  mergeSiblings,
  shareShapes,
  keepRowsFlat,
];

/** In order. The simplifications among them clean up after the lowerings before them. */
export const LOWERINGS: readonly Rewrite[] = [
  scaleRows,
  clipRescalings,
  lowerConvTransposes,
  lowerGateActivations,
  lowerExciteResiduals,
  lowerAveragePools,
  foldAffinesBack,
  dissolveNorms,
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
  joinPlanes,
  hoistRectifiers,
  shareRowProducts,
  mergeProjections,
  sinkDepthToSpace,
  lowerHeadPools,
  detachOutputs,
];
