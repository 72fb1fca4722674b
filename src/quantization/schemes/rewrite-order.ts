/**
 * The order in which each quantization scheme applies the graph rewrites, and the names that `--skip-rewrite` accepts.
 * *Allocation* is the step of static quantization that decides which nodes run in int8. A *lowering* is a rewrite that
 * replaces nodes with equivalents that suit the target's kernels.
 */

import type { RunSummary } from '../../common/api/results.js';
import { KenosisError } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import { fuseGelu } from '../../passes/lower/activations/fuse-gelu.js';
import { hoistTrainedQuantizers } from '../../passes/lower/activations/hoist-trained-quantizers.js';
import { lowerRequantizations } from '../../passes/lower/activations/lower-requantizations.js';
import { EARLY_LOWERINGS, LATE_LOWERINGS } from '../../passes/lower/lowerings.js';
import { deduplicateShapeReads } from '../../passes/lower/transformers/deduplicate-shape-reads.js';
import { foldReshapeShapes } from '../../passes/lower/transformers/fold-reshape-shapes.js';
import { fuseAttention } from '../../passes/lower/transformers/fuse-attention.js';
import { fuseRotary } from '../../passes/lower/transformers/fuse-rotary.js';
import { groupQueries } from '../../passes/lower/transformers/group-queries.js';
import { mergeMatmuls } from '../../passes/lower/transformers/merge-matmuls.js';
import { pruneUnusedTokens } from '../../passes/lower/transformers/prune-unused-tokens.js';
import { sinkNanGuards } from '../../passes/lower/transformers/sink-nan-guards.js';
import { splitStackedExperts } from '../../passes/lower/transformers/split-stacked-experts.js';
import type { Rewrite } from '../../passes/rewrite.js';
import { boundMasks } from '../../passes/simplify/bound-masks.js';
import { foldAffinesBack } from '../../passes/simplify/fold-affines.js';
import { foldConstantsExceptLargeMatrixCopies } from '../../passes/simplify/fold-constants.js';
import { fuseLayerNorm } from '../../passes/simplify/fuse-layer-norm.js';
import { removeIdentities } from '../../passes/simplify/remove-identities.js';
import { replaceNanGuards } from '../../passes/simplify/replace-nan-guards.js';
import { GEMM_SIMPLIFICATIONS, SIMPLIFICATIONS } from '../../passes/simplify/simplifications.js';
import { simplifySoftmax } from '../../passes/simplify/simplify-softmax.js';
import { transposeTiedEmbeddings } from '../../passes/simplify/transpose-tied-embeddings.js';
import { unfuseLayers } from '../../passes/simplify/unfuse-layers.js';
import { upcastFp16 } from '../../passes/simplify/upcast-fp16.js';
import { weightsToTheRight } from '../../passes/simplify/weights-to-the-right.js';
import { POST_QUANTIZATION_REWRITES } from '../qdq/emit/emit.js';
import { splitAttentionHeads } from '../qdq/emit/float/split-attention-heads.js';
import { POINTWISE_TO_GEMM } from '../qdq/emit/pointwise-to-gemm.js';
import { separateLookups } from '../qdq/emit/separate-lookups.js';
import { insertEqualizationScales } from '../transforms/insert-equalization-scales.js';

/**
 * The rewrites that static quantization applies first. They help whether or not a node runs in int8, so they precede
 * allocation, which then estimates costs on the rewritten graph.
 */
export const REWRITES_BEFORE_ALLOCATION: readonly Rewrite[] = [
  ...SIMPLIFICATIONS,
  // Makes an attention mask's huge negative constants small enough to quantize, on a target that quantizes every
  // tensor.
  boundMasks,
  replaceNanGuards,
  pruneUnusedTokens,
  ...GEMM_SIMPLIFICATIONS,
  ...EARLY_LOWERINGS,
  hoistTrainedQuantizers,
];

/**
 * The rewrites that approximate ONNX Runtime's own optimizations. They are applied only to estimate the FP32 model's
 * latency. `foldAffinesBack` folds a BatchNorm, or a constant Mul or Add, into the layer before it.
 */
export const RUNTIME_EQUIVALENT_REWRITES: readonly Rewrite[] = [...SIMPLIFICATIONS, fuseGelu, foldAffinesBack];

/** The rewrites that depend on which nodes run in int8. */
export const REWRITES_AFTER_ALLOCATION: readonly Rewrite[] = [
  ...LATE_LOWERINGS,
  hoistTrainedQuantizers,
  lowerRequantizations,
  insertEqualizationScales,
];

/**
 * The rewrites that the *MatMul schemes* (dynamic int8, group-wise int8 and int4) and the fp16 scheme apply first. None
 * copies a matrix, so a weight that several layers share is still stored once.
 */
export const MATMUL_SCHEME_REWRITES: readonly Rewrite[] = [
  upcastFp16,
  // Splits ONNX Runtime's FusedConv and FusedGemm into a standard layer and its activation.
  unfuseLayers,
  transposeTiedEmbeddings,
  foldConstantsExceptLargeMatrixCopies,
  // Must precede `weightsToTheRight`, whose constant folding would copy a stack of experts for each Transpose of it.
  splitStackedExperts,
  // Makes the constant matrix the second operand of its product.
  weightsToTheRight,
  removeIdentities,
  simplifySoftmax,
  fuseLayerNorm,
  fuseGelu,
  replaceNanGuards,
  pruneUnusedTokens,
];

/**
 * The rewrites that fuse attention, or speed it up where it cannot be fused. They follow `MATMUL_SCHEME_REWRITES`.
 * Sensitivity analysis uses the graph from before these rewrites, since it has no gradient rules for the fused
 * operators.
 */
export const ATTENTION_REWRITES: readonly Rewrite[] = [
  fuseRotary,
  fuseAttention,
  // Moves Where(IsNaN(p), 0, p) from after a Softmax to after the next MatMul.
  sinkNanGuards,
  foldReshapeShapes,
  deduplicateShapeReads,
  // Avoids repeating the key and value heads in grouped-query attention.
  groupQueries,
  splitAttentionHeads,
];

const ALL_STATIC_QDQ_REWRITES = [
  ...REWRITES_BEFORE_ALLOCATION,
  ...REWRITES_AFTER_ALLOCATION,
  // Listed only so that its name is known. The Q/DQ emitter turns a 1×1 Conv into a Gemm itself.
  POINTWISE_TO_GEMM,
  ...POST_QUANTIZATION_REWRITES,
  separateLookups,
];
const ALL_MATMUL_SCHEME_REWRITES = [...MATMUL_SCHEME_REWRITES, mergeMatmuls, ...ATTENTION_REWRITES];

/**
 * The names of all rewrites: those of static quantization in the order in which they first run, and then those that
 * only the MatMul schemes use.
 */
export const REWRITE_NAMES: readonly string[] = [
  ...new Set([...ALL_STATIC_QDQ_REWRITES, ...ALL_MATMUL_SCHEME_REWRITES].map(({ name }) => name)),
];

/**
 * Validates the names passed to `--skip-rewrite`.
 * @throws If one is not the name of a rewrite.
 */
export function checkRewriteNames(names: readonly string[] = []): void {
  const unknown = names.find((name) => !REWRITE_NAMES.includes(name));
  if (unknown === undefined) return;
  const known = REWRITE_NAMES.toSorted().join(', ');
  throw new KenosisError('invalid-option', `--skip-rewrite "${unknown}" names no rewrite. Give one of ${known}.`);
}

/** Returns how often each rewrite was applied, summed over these graphs. */
export function countAppliedRewrites(...graphs: Graph[]): RunSummary['rewrites'] {
  const counts = new Map<string, number>();
  for (const { name, count } of graphs.flatMap(({ history }) => history))
    if (REWRITE_NAMES.includes(name)) counts.set(name, (counts.get(name) ?? 0) + count);
  return [...counts].map(([name, count]) => ({ name, count }));
}
