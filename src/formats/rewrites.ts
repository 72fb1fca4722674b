import type { RunSummary } from '../api/results.js';
import { FINISHING } from '../emit/emit.js';
import { EXIT_BY_GEMM } from '../emit/exit-by-gemm.js';
import { attendByHead } from '../emit/float/attend-by-head.js';
import type { Graph } from '../graph/graph.js';
import { gatherGelus } from '../lower/activations/gather-gelus.js';
import { EARLY_LOWERINGS, LOWERINGS } from '../lower/lowerings.js';
import { fixShapes } from '../lower/tokens/fix-shapes.js';
import { fuseAttention } from '../lower/tokens/fuse-attention.js';
import { fuseRotary } from '../lower/tokens/fuse-rotary.js';
import { groupQueries } from '../lower/tokens/group-queries.js';
import { guardAfterAttention } from '../lower/tokens/guard-after-attention.js';
import { keepOneRow } from '../lower/tokens/keep-one-row.js';
import { mergeMatrices } from '../lower/tokens/merge-matrices.js';
import { shareSizes } from '../lower/tokens/share-sizes.js';
import { scaleAtBorders } from '../refine/scale-at-borders.js';
import type { Rewrite } from '../rewrite/rewrite.js';
import { boundMasks } from '../simplify/bound-masks.js';
import { foldAffinesBack } from '../simplify/fold-affines.js';
import { foldConstantsButMatrices } from '../simplify/fold-constants.js';
import { gatherLayerNorms } from '../simplify/gather-layer-norms.js';
import { removeIdentities } from '../simplify/remove-identities.js';
import { replaceNanGuards } from '../simplify/replace-nan-guards.js';
import { GEMM_SIMPLIFICATIONS, SIMPLIFICATIONS } from '../simplify/simplifications.js';
import { simplifySoftmax } from '../simplify/simplify-softmax.js';
import { turnTiedTables } from '../simplify/turn-tied-tables.js';
import { unfuseLayers } from '../simplify/unfuse-layers.js';
import { weightsToTheRight } from '../simplify/weights-to-the-right.js';
import { widenHalves } from '../simplify/widen-halves.js';
import { KenosisError } from '../support/errors.js';

export const BEFORE_CHOICE: readonly Rewrite[] = [
  ...SIMPLIFICATIONS,
  boundMasks,
  replaceNanGuards,
  keepOneRow,
  ...GEMM_SIMPLIFICATIONS,
  ...EARLY_LOWERINGS,
];
/** The runtime does the like of these to any model that it loads. */
export const BY_THE_RUNTIME: readonly Rewrite[] = [...SIMPLIFICATIONS, gatherGelus, foldAffinesBack];
export const AFTER_CHOICE: readonly Rewrite[] = [...LOWERINGS, scaleAtBorders];

/** Before blocks. None of these copies a matrix, so one that several layers read is still stored once. */
export const BEFORE_BLOCKS: readonly Rewrite[] = [
  widenHalves,
  unfuseLayers,
  turnTiedTables,
  foldConstantsButMatrices,
  weightsToTheRight,
  removeIdentities,
  simplifySoftmax,
  gatherLayerNorms,
  gatherGelus,
  replaceNanGuards,
  keepOneRow,
];

/** After those, and after any survey, which cannot see into a fused operator. What does not fuse is made cheaper. */
export const BETWEEN_MATRICES: readonly Rewrite[] = [
  fuseRotary,
  fuseAttention,
  guardAfterAttention,
  fixShapes,
  shareSizes,
  groupQueries,
  attendByHead,
];

const OF_STATIC_QDQ = [...BEFORE_CHOICE, ...AFTER_CHOICE, EXIT_BY_GEMM, ...FINISHING];
const OF_BLOCKS = [...BEFORE_BLOCKS, mergeMatrices, ...BETWEEN_MATRICES];

/** In the order in which they first run. */
export const REWRITE_NAMES: readonly string[] = [...new Set([...OF_STATIC_QDQ, ...OF_BLOCKS].map(({ name }) => name))];

export function checkRewriteNames(names: readonly string[] = []): void {
  const unknown = names.find((name) => !REWRITE_NAMES.includes(name));
  if (unknown === undefined) return;
  const known = REWRITE_NAMES.toSorted().join(', ');
  throw new KenosisError('invalid-option', `--skip-rewrite "${unknown}" names no rewrite. Give one of ${known}.`);
}

/** Those that went into these models, each once. */
export function rewritesIn(...models: Graph[]): RunSummary['rewrites'] {
  const counts = new Map<string, number>();
  for (const { name, count } of models.flatMap(({ history }) => history))
    if (REWRITE_NAMES.includes(name)) counts.set(name, (counts.get(name) ?? 0) + count);
  return [...counts].map(([name, count]) => ({ name, count }));
}
