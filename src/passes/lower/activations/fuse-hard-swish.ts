/**
 * Rewrites x · Clip(x + 3, 0, 6) / 6, and its variants with other constants, as x · HardSigmoid(x).
 *
 * ONNX Runtime runs that form in the blocked channel layout (NCHWc) of the float Conv before it, whereas the separate
 * nodes would force a conversion out of that layout and back. For an NPU (Qualcomm's HTP, through the QNN provider),
 * the result is fused further into one HardSwish.
 */

import { hasFusedNormAndGelu } from '../../../backends/targets/settings.js';
import { addAffine, asAffine, composeAffinesAfter } from '../../../ir/graph/affine.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { clipBounds } from '../../../ir/operators.js';
import { CHANNEL_AXIS } from '../../axes.js';
import { matchGatedActivation } from '../../patterns/gated-activations.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../../rewrite.js';

/** The function slope · x + offset. */
interface ScalarAffine {
  slope: number;
  offset: number;
}

/** A scale that is this close to 1 differs from it only by float32 rounding, and is dropped. */
const UNIT_SCALE_TOLERANCE = 1e-6;
/** The relative error allowed in a HardSigmoid's alpha, compared with HardSwish's 1/6. */
const ALPHA_TOLERANCE = 1e-5;

/** Matches an Add, a Sub, a Mul or a Div with a scalar constant. */
function matchScalarAffine(node: Node | undefined): ScalarAffine | undefined {
  if (!node?.operands.every(({ constant }) => !constant || constant.size === 1)) return undefined;
  const affine = asAffine(node, CHANNEL_AXIS);
  return affine && { slope: affine.scale[0], offset: affine.shift[0] };
}

/** Matches a Mul that computes x · Clip(innerAffine(x), 0, clipMax) · outerScale. The last factor is optional. */
function matchClippedGate(
  mul: Node,
): { x: Value; innerAffine: ScalarAffine; clipMax: number; outerScale: number } | undefined {
  const gated = matchGatedActivation(mul);
  if (!gated) return undefined;
  const [beforeClip, clip, afterClip, ...extraSteps] = gated.gateNodes;
  const [clipMin, clipMax = Infinity] = clipBounds(clip) ?? [];
  const innerAffine = matchScalarAffine(beforeClip);
  const outerAffine = afterClip ? matchScalarAffine(afterClip) : { slope: 1, offset: 0 };
  if (!innerAffine || clipMin !== 0 || clipMax === Infinity || outerAffine?.offset !== 0 || extraSteps.length)
    return undefined;
  if (!gated.gateNodes.every(({ output }) => output.soleConsumer)) return undefined;
  return { x: gated.input, innerAffine, clipMax, outerScale: outerAffine.slope };
}

/**
 * Replaces the Clip in each x · Clip(slope · x + offset, 0, m) with a HardSigmoid, using
 * Clip(y, 0, m) = m · Clip(y / m, 0, 1).
 */
function fuseHardSigmoids(graph: Graph): void {
  for (const mul of iterateNodes(graph, 'Mul')) {
    const match = matchClippedGate(mul);
    if (!match) continue;
    const { x, innerAffine, clipMax, outerScale } = match;
    const attributes = { alpha: { float: innerAffine.slope / clipMax }, beta: { float: innerAffine.offset / clipMax } };
    const gate = graph.op('HardSigmoid', [x], attributes, `${mul.id}_gate`);
    const product = inheritNameAndPrecision(graph.addNode('Mul', [x, gate]), mul);
    product.dims = mul.output.dims;

    // The leftover factor merges with the constant arithmetic after the Mul. Typically that is a division by 6, which
    // cancels it.
    const leftoverFactor = clipMax * outerScale;
    const { affine, end: chainOutput } = composeAffinesAfter(mul.output, CHANNEL_AXIS);
    const scale = affine.scale.map((channelScale) => {
      const combined = channelScale * leftoverFactor;
      return Math.abs(combined - 1) < UNIT_SCALE_TOLERANCE ? 1 : combined;
    });
    graph.replace(chainOutput, addAffine(graph, product, { scale, shift: affine.shift }, CHANNEL_AXIS));
  }
}

/** Rewrites x · HardSigmoid(x), with alpha = 1/6 and beta = 0.5, as HardSwish(x). */
function fuseIntoHardSwishOps(graph: Graph): void {
  for (const gate of iterateNodes(graph, 'HardSigmoid')) {
    const mul = gate.output.soleConsumer;
    const hasHardSwishConstants =
      Math.abs(6 * gate.number('alpha', 0.2) - 1) < ALPHA_TOLERANCE && gate.number('beta', 0.5) === 0.5;
    if (hasHardSwishConstants && mul?.typeUnlessExcluded === 'Mul' && mul.operands.includes(gate.input)) {
      graph.replace(mul.output, inheritNameAndPrecision(graph.addNode('HardSwish', [gate.input]), mul));
    }
  }
}

/** Rewrites each decomposed HardSwish as x · HardSigmoid(x), or as one HardSwish node for an NPU. */
export const fuseHardSwish: Rewrite = {
  name: 'fuse-hard-swish',
  // The flag for targets that want normalizations and GELU as single nodes also governs this fusion.
  isEnabled: hasFusedNormAndGelu,
  apply(graph, { target }) {
    fuseHardSigmoids(graph);
    // `qdqCoverage` is 'all' on an NPU, which quantizes every tensor. One HardSwish node saves quantizing the
    // HardSigmoid's output there.
    if (target.qdqCoverage === 'all') fuseIntoHardSwishOps(graph);
  },
};
