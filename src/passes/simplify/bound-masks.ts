/**
 * Replaces the huge negative constants of attention masks with small constants. This is needed on a target that
 * quantizes every tensor, such as Qualcomm's NPU (`--target qnn`), where no quantization range can hold both the mask
 * and the attention scores.
 *
 * A small constant masks as well as a huge constant while some key of the row is unmasked. In a fully masked row, the
 * constant's size decides what FP32 gives: -1e4 leaves the scores' softmax, -1e9 rounds the scores away and gives
 * uniform weights, and -inf gives NaNs, which a guard, Where(IsNaN(p), 0, p), may turn to zeros. So such rows are
 * detected from the mask, and get that result explicitly.
 */

import { isNpuTarget } from '../../backends/targets/settings.js';
import { required } from '../../common/errors.js';
import type { Graph } from '../../ir/graph/graph.js';
import {
  isMaskOperator,
  LOWEST_FLOAT32,
  listFloatConstants,
  matchSoftmaxNaNGuard,
  mayBeAttentionMaskValue,
} from '../../ir/graph/masking.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { consumersExceptShapeOps } from '../../ir/operators.js';
import { iterateNodes, type Rewrite } from '../rewrite.js';

/**
 * The constant that replaces the least negative kind of mask in the model. A score this far below the others gets no
 * weight.
 */
const MILDEST_MASK_LEVEL = -100;
/**
 * The ratio between the replacements of successive kinds of mask (see `MASK_KINDS`). It exceeds 2, so that the sum of
 * two milder masks cannot be mistaken for the next kind.
 */
const MASK_LEVEL_RATIO = 3;
/**
 * A mask constant at or below this *absorbs* the scores: neighbouring float32 values are 8 or more apart there, so adding
 * it rounds ordinary scores away.
 */
const ABSORBING_MASK_THRESHOLD = -(2 ** 26);

/** The kinds of mask constant, from the mildest. Examples are -1e4, -1e9 (which absorbs the scores) and -inf. */
const MASK_KINDS = ['moderate', 'absorbing', 'infinite'] as const;
type MaskKind = (typeof MASK_KINDS)[number];
/** The *level* of each kind of mask: the small constant that replaces it. */
type MaskLevels = ReadonlyMap<MaskKind, number>;

function classifyMask(value: number): MaskKind {
  if (value === -Infinity) return 'infinite';
  return value <= ABSORBING_MASK_THRESHOLD ? 'absorbing' : 'moderate';
}

/** Returns a level for each kind of mask that occurs among these constants. */
function chooseLevels(maskValues: ReadonlySet<number>): MaskLevels {
  const occurring = new Set([...maskValues].map(classifyMask));
  const kinds = MASK_KINDS.filter((kind) => occurring.has(kind));
  return new Map(kinds.map((kind, index) => [kind, MILDEST_MASK_LEVEL * MASK_LEVEL_RATIO ** index]));
}

/** Returns whether every path from a value leads to a Softmax, through operators that build or apply masks. */
function feedsOnlySoftmax(value: Value, cache: Map<Value, boolean>): boolean {
  const leadsToSoftmax = (consumer: Node): boolean =>
    consumer.typeUnlessExcluded === 'Softmax' || (isMaskOperator(consumer) && feedsOnlySoftmax(consumer.output, cache));
  const result =
    cache.get(value) ?? (!value.isVisibleOutsideGraph && consumersExceptShapeOps(value).every(leadsToSoftmax));
  cache.set(value, result);
  return result;
}

/** Returns the values in a node's constants that are negative enough to be masks. */
const listMaskValues = (node: Node): number[] =>
  listFloatConstants(node).flatMap((tensor) => [...new Set(tensor.floats().filter(mayBeAttentionMaskValue))]);

/** Replaces a node's mask constants with their levels. Returns the tensors in which those levels enter the graph. */
function replaceMaskConstants(graph: Graph, node: Node, levels: MaskLevels): Value[] {
  const withLevels = (tensor: Tensor): Tensor => {
    const values = tensor
      .floats()
      .map((value) =>
        mayBeAttentionMaskValue(value) ? required(levels.get(classifyMask(value)), 'mask level') : value,
      );
    return Tensor.from('float32', values, tensor.dims);
  };
  if (node.typeUnlessExcluded === 'ConstantOfShape') {
    node.setAttributes({ value: { tensor: withLevels(listFloatConstants(node)[0]) } });
    return [node.output];
  }
  return node.operands.flatMap((operand) => {
    const { constant, name } = operand;
    if (constant?.type !== 'float32' || !constant.floats().some(mayBeAttentionMaskValue)) return [];
    const bounded = graph.constant(withLevels(constant), name);
    node.replaceInput(operand, bounded);
    return bounded;
  });
}

/**
 * Returns the operands of a node in which a mask or scores may arrive. `masked` lists the operands that a mask constant
 * reaches.
 */
function listScoreOrMaskOperands(node: Node, masked: readonly Value[]): readonly Value[] {
  if (node.typeUnlessExcluded === 'Where') return node.operands.slice(1);
  return node.typeUnlessExcluded === 'Add' || node.typeUnlessExcluded === 'Sub' ? node.operands : masked;
}

/**
 * Maps each tensor that a mask reaches to its mask term: what the tensor would be if all attention scores were zero.
 * Adds nodes to compute the terms that the graph does not have already.
 */
function isolateMaskTerms(graph: Graph, maskSources: readonly Value[]): Map<Value, Value> {
  const maskTerms = new Map(maskSources.map((source) => [source, source]));
  const termOrZero = (value: Value): Value => maskTerms.get(value) ?? graph.scalar(0);
  const isFreeOfScores = (value: Value): boolean => maskTerms.get(value) === value || value.scalar === 0;
  const buildOutputTerm = (node: Node, masked: readonly Value[]): Value => {
    const scoreOrMaskOperands = listScoreOrMaskOperands(node, masked);
    if (scoreOrMaskOperands.every(isFreeOfScores)) return node.output;
    if (node.typeUnlessExcluded === 'Add' && masked.length === 1) return termOrZero(masked[0]);
    // A mask broadcasts over the scores, but a Reshape or a Slice needs it at their full shape.
    const isElementwise = /^(Where|Add|Sub|Mul|Max|Min|Clip|Cast)$/.test(node.typeUnlessExcluded);
    const toInputTerm = (value: Value): Value =>
      isElementwise ? termOrZero(value) : graph.op('Expand', [termOrZero(value), graph.op('Shape', [value])]);
    const inputs = node.inputs.map((input) =>
      input && scoreOrMaskOperands.includes(input) ? toInputTerm(input) : input,
    );
    return graph.op(node.type, inputs, Object.fromEntries(node.attributes));
  };
  for (const node of graph.nodes()) {
    const masked = node.operands.filter((operand) => maskTerms.has(operand));
    if (masked.length && isMaskOperator(node) && node.output.type === 'float32') {
      maskTerms.set(node.output, buildOutputTerm(node, masked));
    }
  }
  return maskTerms;
}

/**
 * Adds nodes that compute the largest mask value in each row of a Softmax. It is negative only in a fully masked row.
 */
function addRowMax(graph: Graph, mask: Value, softmax: Node): Value {
  const axis = softmax.number('axis', -1);
  const isLastAxis = axis === -1 || axis + 1 === softmax.input.dims?.length;
  // The mask may have fewer axes than the scores.
  const aligned = isLastAxis ? mask : graph.op('Expand', [mask, graph.op('Shape', [softmax.input])]);
  return graph.reduce('ReduceMax', aligned, [isLastAxis ? -1 : axis], 1).output;
}

/** Bounds the mask constants, and restores FP32's result in fully masked rows. */
export const boundMasks: Rewrite = {
  name: 'bound-masks',
  // `qdqCoverage` is 'all' on a target that puts a Q/DQ pair on every tensor.
  isEnabled: isNpuTarget,
  apply(graph) {
    const feedsSoftmaxCache = new Map<Value, boolean>();
    const hasMaskConstant = (node: Node): boolean =>
      isMaskOperator(node) && feedsOnlySoftmax(node.output, feedsSoftmaxCache) && listMaskValues(node).length > 0;
    const maskNodes = graph.nodes().filter(hasMaskConstant);
    const maskValues = new Set(maskNodes.flatMap(listMaskValues));
    const levels = chooseLevels(maskValues);
    const maskSources = maskNodes.flatMap((node) => replaceMaskConstants(graph, node, levels));
    const maskTerms = isolateMaskTerms(graph, maskSources);

    const absorbingLevel = levels.get('absorbing');
    // The sum of two masks near the lowest float is -inf too.
    const sumOverflows = [...maskValues].some((value) => Number.isFinite(value) && 2 * value < LOWEST_FLOAT32);
    const infiniteLevel = absorbingLevel && sumOverflows ? 2 * absorbingLevel : levels.get('infinite');
    for (const softmax of iterateNodes(graph, 'Softmax')) {
      const mask = maskTerms.get(softmax.input);
      if (!mask) continue;
      const rowMax = addRowMax(graph, mask, softmax);
      // This adds a test of whether every key in a row is masked at `level` or below. The threshold lies a little above
      // the level, so that quantization error cannot change the outcome.
      const addIsRowFullyMasked = (level: number): Value =>
        graph.op('Less', [rowMax, graph.scalar(level - MILDEST_MASK_LEVEL / 2)]);
      // In a fully masked row, the Softmax reads the mask without the scores, as it does in effect in FP32.
      if (absorbingLevel)
        softmax.setInput(0, graph.op('Where', [addIsRowFullyMasked(absorbingLevel), mask, softmax.input]));
      for (const guard of [...softmax.output.consumers].filter(matchSoftmaxNaNGuard)) {
        if (infiniteLevel) guard.setInput(0, addIsRowFullyMasked(infiniteLevel));
        else graph.replace(guard.output, softmax.output);
      }
    }
    return maskNodes.length;
  },
};
